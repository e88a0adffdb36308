"""The statistical methods, one a file: a cohort goes in and a curve or statistic comes out."""
