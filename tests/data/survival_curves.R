# Writes survival_curves.json, the output of R's survfit and survdiff on made_up.csv. Run it in this
# folder:
#   Rscript survival_curves.R
library(survival)

d <- read.csv("made_up.csv")
d$time <- round(abs(d$y)) + 1
d$event <- 1 * (d$x2 > 0.35)
d$other <- 1 * (d$x2 < 0.15)
d$state <- factor(d$event + 2 * d$other, 0:2)
row <- seq_len(nrow(d)) - 1
d$three <- row %% 3
d$site <- row %/% 12
d$set <- row %/% 3

numbers <- function(v) paste0("[", paste(sub("^NA$", "NaN", sprintf("%.15g", v)), collapse = ", "), "]")
curve <- function(name, fit, column = NULL) {
  at <- summary(fit, censored = TRUE)
  pick <- function(m) numbers(if (is.null(column)) m else m[, column])
  sprintf(
    '"%s": {"times": %s, "values": %s, "low": %s, "high": %s}', name, numbers(at$time),
    pick(if (is.null(column)) at$surv else at$pstate), pick(at$lower), pick(at$upper)
  )
}
treated <- d[d$z == 1, ]
curves <- c(
  curve("plain", survfit(Surv(time, event) ~ 1, treated)),
  curve("weights", survfit(Surv(time, event) ~ 1, treated, weights = w, robust = TRUE)),
  curve("competing", survfit(Surv(time, state) ~ 1, treated), 2),
  curve("competing with weights", survfit(Surv(time, state) ~ 1, treated, weights = w), 2)
)

test <- function(name, formula) {
  found <- survdiff(formula, d)
  expected <- if (is.matrix(found$exp)) rowSums(found$exp) else found$exp
  sprintf('"%s": %s', name, numbers(c(found$chisq, sum(expected > 0) - 1, found$pvalue)))
}
tests <- c(
  test("ties", Surv(time, event) ~ three),
  test("no ties", Surv(abs(y), event) ~ z),
  test("strata", Surv(time, event) ~ three + strata(site)),
  test("a stratum without events", Surv(time, event * (site > 0)) ~ three + strata(site)),
  test("matched sets", Surv(time, event) ~ three + strata(set)),
  test("horizon", Surv(pmin(time, 4), event * (time <= 4)) ~ three)
)

version <- as.character(packageVersion("survival"))
writeLines(c(
  sprintf('{"survival": "%s", "curves": {', version), paste(curves, collapse = ",\n"),
  '}, "tests": {', paste(tests, collapse = ",\n"), "}}"
), "survival_curves.json")
