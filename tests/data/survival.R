# Writes survival.json, the output of R's survival package on made_up.csv. Run it in this folder:
#   Rscript survival.R
library(survival)

d <- read.csv("made_up.csv")
# Rounding gives many ties, among them events and censoring at the horizon.
d$time <- round(abs(d$y)) + 1
d$event <- 1 * (d$x2 > 0.35)
horizon <- 5

cases <- character()
keep <- function(measure, z, options, values, std_error) {
  numbers <- function(v) paste0("[", paste(sprintf("%.15g", v), collapse = ", "), "]")
  cases <<- c(cases, sprintf(
    '{"measure": "%s", "z": "%s", "options": {%s}, "values": %s, "std_error": %s}',
    measure, z, options, numbers(values), numbers(std_error)
  ))
}

for (weighted in c(FALSE, TRUE)) for (clustered in c(FALSE, TRUE)) {
  z <- if (clustered) "z_cluster" else "z"
  d$arm01 <- d[[z]]
  d$id <- if (clustered) d$cluster else seq_len(nrow(d))
  d$case <- if (weighted) d$w else 1
  options <- paste(c(
    if (weighted) '"weights": "w"',
    if (clustered) '"cluster": "cluster", "cov_type": "CR0"' else '"cov_type": "HC0"'
  ), collapse = ", ")

  # The infinitesimal jackknife: the influence of each row, weighted and summed by cluster.
  for (measure in c("risk", "rmst")) {
    by_arm <- sapply(split(d, d$arm01), function(rows) {
      curve <- do.call(survfit, list(Surv(time, event) ~ 1, rows, weights = rows$case))
      type <- if (measure == "risk") "pstate" else "rmst"
      influence <- residuals(curve, times = horizon, type = type, weighted = FALSE)
      value <- if (measure == "risk") 1 - summary(curve, times = horizon)$surv
               else summary(curve, rmean = horizon)$table[["rmean"]]
      c(value, sum(tapply(c(influence) * rows$case, rows$id, sum)^2))
    })
    keep(measure, z, options, by_arm[1, ], sqrt(sum(by_arm[2, ])))
  }

  # Each arm's weights are scaled to add up to its number of rows.
  d$scaled <- d$case / ave(d$case, d$arm01)
  cox <- coxph(Surv(time, event) ~ arm01, d, weights = scaled, ties = "breslow",
               control = coxph.control(eps = 1e-15, toler.chol = 1e-16))
  # The sizes of the arms are fixed, so each row's influence is centred in its arm.
  influence <- residuals(cox, "dfbeta", weighted = TRUE)
  influence <- influence - d$scaled * ave(influence, d$arm01)
  keep("hazard", z, options, coef(cox), sqrt(sum(tapply(influence, d$id, sum)^2)))
}

# The tests also use times with rounding error, which R ties as it does the exact ones.
exact <- Surv(d$time / 10, d$event)
age <- seq(18, 90, length.out = nrow(d))
rounded <- Surv((age + d$time / 10) - age, d$event)
stopifnot(length(unique(rounded[, 1])) > length(unique(exact[, 1])))
stopifnot(all.equal(survfit(rounded ~ d$z)$surv, survfit(exact ~ d$z)$surv))
stopifnot(all.equal(coef(coxph(rounded ~ d$z)), coef(coxph(exact ~ d$z))))

version <- as.character(packageVersion("survival"))
writeLines(c(sprintf('{"survival": "%s", "cases": [', version), paste(cases, collapse = ",\n"), "]}"),
           "survival.json")
