# Writes workspace.RData: two frames with columns of awkward types, beside other objects.
panel <- data.frame(
  text = c("a", NA, "\u00e9", "b"), level = factor(c("lo", "hi", NA, "lo"), c("lo", "hi")),
  flag = c(TRUE, NA, FALSE, TRUE), count = c(1L, NA, 3L, 4L), day = as.Date("2000-01-01") + 0:3
)
panel$scaled <- scale(c(1, 2, 3, NA))
panel$powers <- cbind(line = 1:4, square = (1:4)^2)
panel$inner <- data.frame(a = 1:4, b = 5:8)
panel$nested <- list(1, "a", NULL, 1:3)
panel$weeks <- as.difftime(1:4, units = "weeks")
panel$declared <- structure(
  c(1, 2, 8, 99), labels = c(yes = 1, no = 2), na_values = 8, na_range = c(90, Inf),
  class = c("haven_labelled_spss", "haven_labelled")
)
# The bits of 1, 2^53 + 1, NA and 2, as the package bit64 stores them.
words <- c(1L, 0L, 1L, 2097152L, 0L, NA, 2L, 0L)
panel$long <- structure(readBin(writeBin(words, raw()), "double", 4), class = "integer64")
small <- panel[1:2, 1:2]
model <- lm(count ~ day, panel)
helper <- compiler::cmpfun(function(x) x + 1)
save(panel, small, model, helper, file = "workspace.RData")
