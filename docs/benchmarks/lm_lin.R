# Times estimatr's lm_lin for fit.py: Rscript lm_lin.R FILE ROWS COVARIATES
suppressMessages(library(estimatr))
args <- commandArgs(trailingOnly = TRUE)
n <- as.integer(args[2])
p <- as.integer(args[3])
file <- file(args[1], "rb")
d <- as.data.frame(replicate(p + 2, readBin(file, "double", n), simplify = FALSE),
                   col.names = c(paste0("x", seq_len(p)), "z", "y"))
close(file)
covariates <- reformulate(paste0("x", seq_len(p)))
kilobytes <- function(key) as.numeric(gsub("\\D", "", grep(key, readLines("/proc/self/status"), value = TRUE)))
invisible(lm_lin(y ~ z, ~x1, d[1:100, ]))
before <- kilobytes("VmRSS")
times <- c()
while (sum(times) < 3) {
  start <- Sys.time()
  fit <- lm_lin(y ~ z, covariates, d, se_type = "HC3")
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  if (length(times) == 1) peak <- kilobytes("VmHWM") - before
}
cat(sprintf("[%.17g, %.17g, %.17g, %.17g]", median(times), peak * 1024, coef(fit)[["z"]], fit$std.error[["z"]]))
