# Times MatchIt on a CSV file, and writes each row's weight: Rscript matchit.R IN OUT score|age
suppressMessages(library(MatchIt))
arguments <- commandArgs(trailingOnly = TRUE)
people <- read.csv(arguments[1], stringsAsFactors = TRUE)
seconds <- system.time(
  matched <- if (arguments[3] == "score") {
    matchit(t ~ age + spend + visits + distance + region + member, people, ratio = 3, link = "linear.logit", caliper = 0.2)
  } else {
    matchit(t ~ age, people, distance = people$age, exact = ~member, ratio = 3, caliper = 3, std.caliper = FALSE)
  }
)[["elapsed"]]
write.csv(data.frame(weight = matched$weights, seconds = seconds), arguments[2], row.names = FALSE)
