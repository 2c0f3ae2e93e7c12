# Prints lme4's median time and its three sds, for two crossed groups. Usage: Rscript lme4.R data.csv
suppressMessages(library(lme4))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
times <- numeric()
for (i in 1:3) {
  times[i] <- system.time(fit <- lmer(y ~ x + (1 | a) + (1 | b), data))[["elapsed"]]
}
sds <- as.data.frame(VarCorr(fit))
cat(median(times), sds$sdcor[match(c("a", "b", "Residual"), sds$grp)])
