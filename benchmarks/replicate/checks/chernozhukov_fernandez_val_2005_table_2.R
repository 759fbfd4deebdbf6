# Chernozhukov and Fernandez-Val (2005), Table 2: size and power with b = 20 + n^(1/2.01) or n^(1/4).

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))
source(file.path(here, "chernozhukov_fernandez_val_2005.R"))

labels <- paste("b = 20 + n^(1/2.01),", c("recentred", "canonical"))
count <- replications(150)
simulate("rows=100 heterogeneity=0.2", count, function() decisions(100, 0.2, 2.01, labels))
simulate("rows=400 heterogeneity=0", count, function() decisions(400, 0, 2.01, labels[1]))
simulate("rows=100 heterogeneity=0.5", count, function() decisions(100, 0.5, 2.01, labels[1]))
smaller <- "b = 20 + n^(1/4), recentred"
simulate("rows=400 heterogeneity=0.2", count, function() decisions(400, 0.2, 4, smaller))
