# Chernozhukov and Fernandez-Val (2005), Table 4: size with 2,000 rows and b = 20 + n^(1/4).

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))
source(file.path(here, "chernozhukov_fernandez_val_2005.R"))

labels <- paste("Cramér-von Mises, b = 20 + n^(1/4),", c("recentred", "canonical"))
simulate("rows=2000", replications(200), function() decisions(2000, 0, 4, labels))
