# Times one peer's call, for speed.py: Rscript peers.R NAME [COHORT.csv RATES.csv].
# Each line on the input runs it once, and prints the seconds.
suppressMessages(library(relsurv))
arguments <- commandArgs(trailingOnly = TRUE)

on_colrec <- function(fit, formula, ...) {
  bquote(.(fit)(.(formula),
    data = colrec, ratetable = slopop, rmap = list(age = age, sex = sex, year = diag), ..(list(...))
  ), splice = TRUE)
}
everyone <- Surv(time, stat) ~ 1

split_and_tabulate <- function() {
  split <- lexpand(patients,
    birth = birth, entry = date, exit = exit, status = status,
    breaks = list(fot = 0:120 / 12), pophaz = rates, pp = TRUE, aggre = list(fot, sex, band)
  )
  survtab_ag(fot ~ sex,
    data = split, surv.type = "surv.rel", relsurv.method = "pp",
    d.pp = "from0to1.pp", d.pp.2 = "from0to1.pp.2", pyrs.pp = "ptime.pp",
    adjust = "band", weights = list(band = c(7, 12, 23, 29, 29))
  )
}
if (arguments[1] == "popepi") {
  suppressMessages(library(popEpi))
  patients <- read.csv(arguments[2], colClasses = c(birth = "Date", date = "Date", exit = "Date"))
  patients$band <- cut(patients$age, c(0, 45, 55, 65, 75, Inf), right = FALSE)
  patients$age <- NULL
  rates <- read.csv(arguments[3])
}

call <- switch(arguments[1],
  "rs.diff" = on_colrec(rs.diff, Surv(time, stat) ~ sex),
  "cmp.rel" = on_colrec(cmp.rel, everyone),
  "nessie" = on_colrec(nessie, Surv(time, stat) ~ sex),
  "rsadd" = on_colrec(rsadd, Surv(time, stat) ~ sex + age + stage, int = 5),
  "popepi" = quote(split_and_tabulate()),
  on_colrec(rs.surv, everyone, method = arguments[1])
)
input <- file("stdin", "r")
while (length(readLines(input, n = 1))) {
  invisible(capture.output(seconds <- system.time(eval(call))[["elapsed"]]))
  cat(seconds, "\n")
  flush(stdout())
}
