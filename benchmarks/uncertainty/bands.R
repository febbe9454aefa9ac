# mgcv's 95% bands for each row of a matrix: Rscript bands.R CURVES RESULTS ROWS POINTS BASIS
# The files hold doubles. For each curve, the results are the fit, the slope, and the half widths of
# the bands for the slope, for the whole curve and for new observations. It prints its seconds.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[3:5])
curves <- matrix(readBin(arguments[1], "double", sizes[1] * sizes[2]), sizes[2])
x <- seq(0, 1, length.out = sizes[2])
z <- qnorm(0.975)
set.seed(0)

bands <- function(y) {
  model <- gam(y ~ s(x, bs = "cr", k = sizes[3]), method = "REML")
  basis <- function(shift) predict(model, data.frame(x = x + shift), type = "lpmatrix")
  errors <- function(rows) sqrt(rowSums((rows %*% model$Vp) * rows))
  level <- basis(0)
  slope <- (basis(1e-6) - basis(-1e-6)) / 2e-6
  size <- errors(level)
  draws <- abs(level %*% t(rmvn(1000, 0 * coef(model), model$Vp))) / size
  whole <- quantile(apply(draws, 2, max), 0.95)
  c(fitted(model), slope %*% coef(model), z * errors(slope), whole * size, z * sqrt(size^2 + model$sig2))
}

seconds <- system.time(results <- apply(curves, 2, bands))[["elapsed"]]
writeBin(as.vector(results), arguments[2])
cat(seconds)
