# Times one of spatialreg's functions. Usage: Rscript peers.R folder function method repeats
# The folder holds data.csv (y, then the columns) and links.csv, and receives the results.
suppressMessages({library(spdep); library(spatialreg)})
arguments <- commandArgs(trailingOnly = TRUE)
file <- function(name) file.path(arguments[1], name)
method <- arguments[3]

data <- read.csv(file("data.csv"))
links <- read.csv(file("links.csv"))
neighbours <- unname(split(links$to, factor(links$from, seq_len(nrow(data)))))
listw <- nb2listw(structure(neighbours, class = "nb", region.id = rownames(data)))

model <- reformulate(setdiff(names(data), "y"), "y")
job <- switch(arguments[2],
  spBreg_lag = function() spBreg_lag(model, data, listw, control = list(ldet_method = method)),
  spBreg_err = function() spBreg_err(model, data, listw, control = list(ldet_method = method)),
  lagsarlm = function() lagsarlm(model, data, listw, method = method),
  errorsarlm = function() errorsarlm(model, data, listw, method = method),
  lagmess = function() lagmess(model, data, listw)
)
set.seed(1)
times <- numeric()
for (i in seq_len(as.integer(arguments[4]))) {
  times[i] <- system.time(fit <- suppressWarnings(job()))[["elapsed"]]
}
writeLines(as.character(median(times)), file("seconds.txt"))
if (inherits(fit, "mcmc")) write.csv(as.matrix(fit), file("draws.csv"), row.names = FALSE)
