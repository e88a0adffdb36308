"""Reading life tables as national offices and other programs save them.

A file goes through these modules in turn.

1. `contents` turns the file into sheets of text, whatever its format.
2. `blocks` finds the ages, the headers and the rows of data in a sheet, and `headings` reads what
   the headers say of each column.
3. `long_form` reshapes the sheet to one row for each value. `titles` adds any sex, year or measure
   that only a title gives.
4. `choice` picks the column to use, which `survivors` checks against the table's own survivors.
5. `hazards` converts that column to hazards per year.
6. `read` finds the `strata`, fills the `gaps`, and joins the files into one `RateTable`.

`vocabulary` and `periods` know the words and years that tables use. `hmd` and `r_tables` hold what
is special to the Human Mortality Database and to R.
"""
