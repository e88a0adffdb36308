# Writes the R results that the tests compare with. Times are in days.
# Needs Debian's r-cran-relsurv, r-cran-popepi and r-cran-haven. Run from the project's root:
#     Rscript tests/reference/make.R
suppressMessages({
  library(relsurv)
  library(popEpi)
})

save <- function(frame, name) {
  write.csv(frame, file.path("tests", "reference", paste0(name, ".csv")), row.names = FALSE)
}
with_slopop <- function(fit, formula, data = colrec, ...) {
  eval(bquote(.(fit)(
    .(formula),
    data = .(data), ratetable = slopop, rmap = list(age = age, sex = sex, year = diag), ..(list(...))
  ), splice = TRUE))
}
days <- c(365, 1826, 3652)
everyone <- Surv(time, stat) ~ 1

curves <- lapply(c("pohar-perme", "ederer1", "ederer2"), function(method) {
  fit <- summary(with_slopop(rs.surv, everyone, method = method, add.times = days), times = days)
  data.frame(method = method, day = days, survival = fit$surv, std_error = fit$std.err)
})
# relsurv's own Hakulinen disagrees with the definition, so this is survfit over survexp.
matched <- transform(colrec,
  date = as.Date(as.numeric(diag), origin = "1960-01-01"),
  potential = ifelse(stat == 1, max(as.numeric(diag) + time) - as.numeric(diag), time)
)
expected <- survexp(potential ~ 1,
  data = matched, ratetable = slopop, rmap = list(age = age, sex = sex, year = date),
  method = "hakulinen", times = 1:3652
)$surv[days]
observed <- summary(survfit(everyone, colrec), times = days)
curves[[4]] <- data.frame(
  method = "hakulinen", day = days,
  survival = observed$surv / expected, std_error = observed$std.err / expected
)
save(do.call(rbind, curves), "curves")

crude <- with_slopop(cmp.rel, everyone, add.times = days, tau = 3652)
save(do.call(rbind, lapply(1:2, function(k) {
  at <- match(days, crude[[k]]$time)
  data.frame(
    cause = c("disease", "other")[k], day = days, probability = crude[[k]]$est[at],
    std_error = sqrt(crude[[k]]$var[at]), years_lost_by_3652 = crude[[k]]$area
  )
})), "crude")

cut <- transform(colrec, stat = stat * (time <= 4000), time = pmin(time, 4000))
models <- c("sex", "site", "stage", "stage + strata(sex)")
save(do.call(rbind, lapply(models, function(model) {
  test <- with_slopop(rs.diff, as.formula(paste("Surv(time, stat) ~", model)), cut)
  data.frame(model = model, statistic = as.numeric(test$test.stat), df = test$df)
})), "logrank")

invisible(capture.output(sizes <- with_slopop(nessie, Surv(time, stat) ~ sex, times = c(1, 5, 10))$mata))
names(sizes) <- c("0", "1", "5", "10", "life_expectancy")
save(cbind(sex = c("male", "female"), sizes), "nessie")

model <- with_slopop(rsadd, Surv(time, stat) ~ sex + age + stage, int = 5)
save(data.frame(
  term = names(model$coefficients), coef = model$coefficients, se = sqrt(diag(model$var))
), "rsadd")

# popEpi's simulated rectal cancer cohort and Finnish mortality (GPL-3; Miettinen, Rantanen, Seppa).
packed <- function(frame, name) {
  file <- gzfile(file.path("tests", "reference", paste0(name, ".csv.gz")), "w")
  write.csv(frame, file, row.names = FALSE, quote = FALSE)
  close(file)
}
patients <- sire[sire$dg_date < sire$ex_date, ]
packed(patients[, c("bi_date", "dg_date", "ex_date", "status")], "sire")
packed(popmort[popmort$sex == 1 & popmort$year >= 1990, c("year", "agegroup", "haz")], "popmort")
patients$band <- cut(patients$dg_age, c(0, 45, 55, 65, 75, Inf), right = FALSE)
# popEpi works on intervals; weekly ones bring it close to continuous time. Follow-up before the
# period is split too, because its weights count from each patient's first interval.
counts <- lexpand(patients,
  birth = bi_date, entry = dg_date, exit = ex_date, status = status %in% 1:2,
  breaks = list(fot = 0:260 / 52, per = c(1990, 2008, 2013)), pophaz = popmort, pp = TRUE,
  aggre = list(fot, per, band)
)
tabulate <- function(analysis, counts, ...) {
  table <- as.data.frame(survtab_ag(fot ~ 1,
    data = counts, surv.type = "surv.rel", relsurv.method = "pp", surv.breaks = 0:260 / 52,
    d = "from0to1", pyrs = "pyrs", d.exp = "d.exp", n.cens = "from0to0", n = "at.risk",
    d.pp = "from0to1.pp", d.exp.pp = "d.exp.pp", d.pp.2 = "from0to1.pp.2", pyrs.pp = "ptime.pp", ...
  ))[c(52, 156, 260), ]
  suffix <- if ("r.pp.as" %in% names(table)) "r.pp.as" else "r.pp"
  data.frame(
    analysis = analysis, years = table$Tstop,
    survival = table[[suffix]], std_error = table[[paste0("SE.", suffix)]]
  )
}
save(rbind(
  tabulate("standardised", counts, adjust = "band", weights = list(band = c(7, 12, 23, 29, 29))),
  tabulate("period", counts[counts$per == 2008, ])
), "popepi")

# Yearly and monthly life tables of both cohorts. popEpi's actuarial method takes no period, so
# that uses its hazard method.
packed(sibr[sibr$dg_date < sibr$ex_date, c("bi_date", "dg_date", "ex_date", "status")], "sibr")
life_table <- function(cohort, method, per_year, period) {
  patients <- get(cohort)[get(cohort)$dg_date < get(cohort)$ex_date, ]
  lines <- Epi::Lexis(
    entry = list(fot = 0, age = dg_age, per = get.yrs(dg_date, "actual")),
    duration = as.numeric(ex_date - dg_date) / 365.241,
    entry.status = 0, exit.status = as.integer(status %in% 1:2), data = patients, notes = FALSE
  )
  table <- as.data.frame(survtab(fot ~ 1,
    data = lines, pophaz = setNames(as.data.frame(popmort), c("sex", "per", "age", "haz")),
    breaks = c(list(fot = 0:(10 * per_year) / per_year), if (period) list(per = c(2008, 2013))),
    surv.type = "surv.rel", relsurv.method = method,
    surv.method = if (period) "hazard" else "lifetable"
  ))[c(1, 5, 10) * per_year, ]
  data.frame(
    cohort, method, per_year, period, years = table$Tstop, observed = table$surv.obs,
    survival = table[[paste0("r.", method)]], std_error = table[[paste0("SE.r.", method)]]
  )
}
cases <- expand.grid(
  cohort = c("sire", "sibr"), method = c("e2", "pp"), per_year = c(1, 12), period = c(FALSE, TRUE),
  stringsAsFactors = FALSE
)
save(do.call(rbind, do.call(Map, c(life_table, cases))), "popepi_life_tables")

# Real ratetable objects, with their compiled summary functions and both origins of dates.
base::save(slopop, survexp.mn, file = "tests/reference/ratetables.rda", compress = "xz")
saveRDS(slopop, "tests/reference/slopop.rds", version = 2)

# One small table as R has stored them over the years. The old `factor` of 10 asks for interpolation.
small <- function(year_cuts, age_cuts = c(70, 71, 72) * 365.241, ...) {
  structure(
    array(20:31 / 1000 / 365.241, c(3, 2, 2)),
    dimnames = list(age = 70:72, sex = c("male", "female"), year = c(1990, 2000)),
    cutpoints = list(age_cuts, NULL, year_cuts), class = "ratetable", ...
  )
}
decades <- as.Date(c("1990-01-01", "2000-01-01"))
keep <- function(table, name, ...) saveRDS(table, sprintf("tests/reference/small_%s.rds", name), ...)
keep(small(as.POSIXlt(decades), type = c(2, 1, 3)), "posixlt")
weeks <- as.difftime(c(70, 71, 72) * 365.241 / 7, units = "weeks")
keep(small(decades, weeks, type = c(2, 1, 3)), "difftime")
plain <- small(decades, type = c(2, 1, 3), summary = compiler::cmpfun(function(R) paste("é\n", R)))
keep(plain, "ascii", ascii = TRUE)
base::save(plain, file = "tests/reference/small_hexadecimal.rda", ascii = NA)
base::save(plain, file = "tests/reference/small_binary.rda")
old <- small(decades, factor = c(0, 1, 10), dimid = c("age", "sex", "year"))
keep(old, "factor")
# Born in January, so that it does not matter that R changes the year on the birthday.
starts <- data.frame(year = as.Date(sprintf("%d-01-20", c(1990, 1993, 1999, 2003))), time = 300)
save(cbind(starts, survival = survexp(time ~ 1,
  data = starts, ratetable = old, rmap = list(age = 70 * 365.241 + 5, sex = "male", year = year),
  method = "individual.s"
)), "interpolated")

# Two made-up patients in SAS's own format.
dates <- as.Date(c("1994-08-26", "1995-02-01"))
haven::write_sas(data.frame(age = c(61, 70), date = dates, time = c(1.5, 2.5)), "tests/reference/cohort.sas7bdat")
