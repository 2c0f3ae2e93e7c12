# R's answers for against_r.py: Rscript model_matrix.R QUESTIONS.json ANSWERS.json
#
# Two conventions of spatial_zoo are applied to the model frame: truth values count as 0 and 1, and
# rows that are not finite are dropped before transforms and levels are learned.

library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))
paths <- commandArgs(trailingOnly = TRUE)
asked <- jsonlite::fromJSON(paths[1])

as_frame <- function(columns) {
  transform(as.data.frame(columns), d = as.Date(d), f = factor(f, c("low", "mid", "high")))
}
fitted <- as_frame(asked$fitted)
new <- as_frame(asked$new)

usable <- function(frame) {
  offsets <- attr(attr(frame, "terms"), "offset")
  good <- lapply(seq_along(frame), function(j) {
    x <- frame[[j]]
    if (!is.numeric(x)) return(!is.na(x))
    rowSums(!as.matrix(is.finite(x) | (j %in% offsets & x %in% -Inf))) == 0
  })
  Reduce(`&`, good)
}

design <- function(frame, contrasts = NULL) {
  for (j in which(vapply(frame, is.logical, TRUE))) frame[[j]] <- as.numeric(frame[[j]])
  model.matrix(attr(frame, "terms"), frame, contrasts.arg = contrasts)
}

offset_of <- function(frame) {
  offset <- model.offset(frame)
  if (!is.null(offset)) pmax(as.vector(offset), -1e300) # JSON has no infinity.
}

answer <- function(text) {
  formula <- as.formula(text)
  # R would count the missing values of a column that is taken out of a ".".
  if ("." %in% all.vars(formula)) formula <- formula(terms(formula, data = fitted, simplify = TRUE))
  kept <- which(usable(model.frame(formula, fitted, na.action = na.pass)))
  frame <- model.frame(formula, fitted[kept, ], na.action = na.pass, drop.unused.levels = TRUE)
  stopifnot(length(kept) > 0, usable(frame))
  X <- design(frame)
  left <- as.matrix(unclass(model.response(frame))) + 0
  found <- list(
    kept = I(kept - 1), X = t(unname(X)), names = I(colnames(X)), y = I(unname(left[, 1])),
    trials = if (ncol(left) == 2) unname(rowSums(left)), offset = offset_of(frame)
  )
  try(silent = TRUE, {
    terms <- delete.response(attr(frame, "terms"))
    later <- model.frame(terms, new, na.action = na.pass, xlev = .getXlevels(terms, frame))
    stopifnot(usable(later))
    found$new_X <- t(unname(design(later, attr(X, "contrasts"))))
    found$new_offset <- offset_of(later)
  })
  Filter(Negate(is.null), found)
}

answers <- lapply(asked$formulas, function(text) {
  tryCatch(suppressWarnings(answer(text)), error = function(e) list(error = conditionMessage(e)))
})
jsonlite::write_json(answers, paths[2], digits = I(11), auto_unbox = TRUE)
