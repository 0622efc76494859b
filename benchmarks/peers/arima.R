# R's arima as a peer: `Rscript arima.R ARRAYS.csv`. It answers as worker.py does.
# The file has a row for each array: its name, and then its numbers.

rows <- strsplit(readLines(commandArgs(TRUE)[1]), ",")
arrays <- lapply(rows, function(row) as.numeric(row[-1]))
names(arrays) <- sapply(rows, `[`, 1)

which <- rep(seq_along(arrays$lengths), arrays$lengths)
X <- matrix(arrays$X, nrow = length(which), byrow = TRUE)
ys <- split(ifelse(is.nan(arrays$y), NA, arrays$y), which)
Xs <- lapply(seq_along(ys), function(i) if (ncol(X)) X[which == i, , drop = FALSE])
seasonal <- list(order = arrays$seasonal[1:3], period = arrays$seasonal[4])

estimates <- function(y, X) {
  tryCatch({
    fit <- suppressWarnings(arima(y, arrays$order, seasonal, xreg = X))
    c(fit$coef, fit$sigma2)
  }, error = function(error) numeric())
}

input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- Sys.time()
  results <- Map(estimates, ys, Xs)
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  lists <- sapply(results, function(numbers) paste(sprintf("%.17g", numbers), collapse = ","))
  cat(sprintf("[%.9f, [%s]]\n", seconds, paste0("[", lists, "]", collapse = ",")))
  flush(stdout())
}
