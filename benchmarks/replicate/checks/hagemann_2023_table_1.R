# Hagemann (2023), Example 4.3: the CRK test on placebo classes in 16 Project STAR schools.

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))
source(file.path(here, "hagemann_2023.R"))

pupils <- subset(read_star(), small == 0 & regaide == 0)
schools <- lapply(split(pupils, pupils$school), function(rows) split(rows$pscore, rows$classid))
schools <- Filter(function(classes) length(classes) == 2, schools)
stopifnot(length(schools) == 16)

# A regression on a constant and a dummy gives the difference of the two classes' quantiles, and
# choosing the other class changes its sign.
deciles <- function(scores) sort(scores)[ceiling(length(scores) * 1:9 / 10)]
differences <- t(sapply(schools, function(classes) deciles(classes[[1]]) - deciles(classes[[2]])))

for (effect in c(0, 4, 6, 7)) {
  simulate(paste0("effect=", effect), replications(2000), function() {
    estimates <- sample(c(-1, 1), 16, replace = TRUE) * differences + effect
    setNames(crk_rejects(estimates), figure("crk", "crk"))
  })
}
