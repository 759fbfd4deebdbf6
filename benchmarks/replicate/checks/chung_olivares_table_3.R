# Chung and Olivares, Table 3: size with 400 normal outcomes, of which 40% are treated.

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))
source(file.path(here, "chung_olivares.R"))

simulate("rows=400 errors=normal", replications(1000), function() {
  koenker_xiao(experiment("normal", 0, share = 0.4))
})
