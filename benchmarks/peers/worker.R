# R's arima, auto.arima or StructTS as a peer: `Rscript worker.R PEER ARRAYS.csv`. It answers as worker.py does.
# The file has a row for each array: its name, and then its numbers.

rows <- strsplit(readLines(commandArgs(TRUE)[2]), ",")
arrays <- lapply(rows, function(row) as.numeric(row[-1]))
names(arrays) <- sapply(rows, `[`, 1)

which <- rep(seq_along(arrays$lengths), arrays$lengths)
X <- matrix(arrays$X, nrow = length(which), byrow = TRUE)
ys <- split(ifelse(is.nan(arrays$y), NA, arrays$y), which)
Xs <- lapply(seq_along(ys), function(i) if (ncol(X)) X[which == i, , drop = FALSE])
seasonal <- list(order = arrays$seasonal[1:3], period = arrays$seasonal[4])

by_arima <- function(y, X) {
  fit <- arima(y, arrays$order, seasonal, xreg = X)
  c(fit$coef, fit$sigma2)
}

# The variances of the level, of any slope and seasonal, and of the irregular.
by_structts <- function(y, X) {
  StructTS(ts(y, frequency = arrays$period), c("level", "trend", "BSM")[arrays$components])$coef
}

# The forecast one step ahead.
by_auto_arima <- function(y, X) {
  forecast::forecast(forecast::auto.arima(ts(y, frequency = arrays$period)), h = 1)$mean
}

job <- switch(commandArgs(TRUE)[1], StructTS = by_structts, auto.arima = by_auto_arima, by_arima)
estimates <- function(y, X) tryCatch(suppressWarnings(job(y, X)), error = function(error) numeric())

input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- Sys.time()
  results <- Map(estimates, ys, Xs)
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  lists <- sapply(results, function(numbers) paste(sprintf("%.17g", numbers), collapse = ","))
  cat(sprintf("[%.9f, [%s]]\n", seconds, paste0("[", lists, "]", collapse = ",")))
  flush(stdout())
}
