# mgcv's adaptive smoother for each row of a matrix: Rscript adaptive.R CURVES RESULTS ROWS POINTS BASIS
# The files hold doubles. With as many discrete values as points, bam rounds nothing and is quicker.
# Short curves go to gam, since bam stalls or fails to converge on some of them.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[3:5])
curves <- matrix(readBin(arguments[1], "double", sizes[1] * sizes[2]), sizes[2])
x <- seq(0, 1, length.out = sizes[2])

smoothed <- function(y) {
  model <- y ~ s(x, bs = "ad", k = sizes[3])
  if (length(y) < 600) return(fitted(gam(model, method = "REML")))
  fitted(bam(model, method = "fREML", discrete = length(y)))
}

writeBin(as.vector(apply(curves, 2, smoothed)), arguments[2])
