# Writes hazards.json: competing risks and the hazard ratios of three arms, from R's survival
# package on made_up.csv. Run it in this folder:
#   Rscript hazards.R
library(survival)

d <- read.csv("made_up.csv")
# Rounding gives many ties, among them both kinds of event and censoring at the horizon.
d$time <- round(abs(d$y)) + 1
d$status <- ifelse(d$x2 > 0.55, 1, ifelse(d$x2 > 0.3, 2, 0))
horizon <- 5

cases <- character()
keep <- function(measure, z, options, values, cov) {
  numbers <- function(v) paste0("[", paste(sprintf("%.15g", v), collapse = ", "), "]")
  cases <<- c(cases, sprintf(
    '{"measure": "%s", "z": "%s", "options": {%s}, "values": %s, "cov": %s}',
    measure, z, options, numbers(values), numbers(cov)
  ))
}

for (weighted in c(FALSE, TRUE)) for (clustered in c(FALSE, TRUE)) {
  z <- if (clustered) "arm_cluster" else "arm"
  d$group <- d[[z]]
  d$id <- factor(if (clustered) d$cluster else seq_len(nrow(d)))
  d$case <- if (weighted) d$w else 1
  options <- paste(c(
    if (weighted) '"weights": "w"',
    if (clustered) '"cluster": "cluster", "cov_type": "CR0"' else '"cov_type": "HC0"'
  ), collapse = ", ")

  # Aalen-Johansen, with the infinitesimal jackknife summed by cluster.
  by_arm <- sapply(split(d, d$group), function(rows) {
    curve <- do.call(survfit, list(Surv(time, factor(status, 0:2)) ~ 1, rows, weights = rows$case,
                                   conf.type = "none"))
    influence <- drop(residuals(curve, times = horizon, type = "pstate", weighted = FALSE))[, 2]
    by_id <- tapply(influence * rows$case, rows$id, sum, default = 0)
    at_horizon <- summary(curve, times = horizon)
    if (!clustered) stopifnot(all.equal(sum(by_id^2), at_horizon$std.err[2]^2))
    c(at_horizon$pstate[2], sum(by_id^2))
  })
  keep("risk", z, options, by_arm[1, ], diag(by_arm[2, -1]) + by_arm[2, 1])

  # One Cox model for each arm and the control, with the weights and centring of survival.R.
  fits <- lapply(c("b", "c"), function(treated) {
    two <- d[d$group %in% c("a", treated), ]
    two$scaled <- two$case / ave(two$case, two$group)
    cox <- coxph(Surv(time, status == 1) ~ group, two, weights = scaled, ties = "breslow",
                 model = TRUE, control = coxph.control(eps = 1e-15, toler.chol = 1e-16))
    influence <- residuals(cox, "dfbeta", weighted = TRUE)
    influence <- influence - two$scaled * ave(influence, two$group)
    list(log_ratio = coef(cox), by_id = tapply(influence, two$id, sum, default = 0))
  })
  keep("hazard", z, options, sapply(fits, `[[`, "log_ratio"), crossprod(sapply(fits, `[[`, "by_id")))
}

version <- as.character(packageVersion("survival"))
writeLines(c(sprintf('{"survival": "%s", "cases": [', version), paste(cases, collapse = ",\n"), "]}"),
           "hazards.json")
