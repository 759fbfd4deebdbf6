# Hagemann (2017), Experiment 5.1: placebo classes in Project STAR, with the analytic standard
# errors (iii) and (iv) of Experiment 4.1.

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))

tau <- 0.5
pupils <- subset(read_star(), small == 0)
controls <- model.matrix(
  ~ regaide + black + girl + poor + tblack + texp + tmasters + factor(school), pupils
)
regular <- unique(pupils[pupils$regaide == 0, c("school", "classid")])
candidates <- Filter(function(ids) length(ids) > 1, split(regular$classid, regular$school))
stopifnot(length(candidates) == 18)

decisions <- function(effect) {
  small <- pupils$classid %in% vapply(candidates, sample, numeric(1), size = 1)
  x <- cbind(small, controls)
  y <- pupils$pscore + effect * small
  sparse <- SparseM::as.matrix.csr(x)
  beta <- quantreg::rq.fit.sfn(sparse, y, tau)$coefficients
  residuals <- drop(y - x %*% beta)

  # Powell's estimate of J: a normal kernel, Hall and Sheather's rule and the scale of footnote 5.
  h <- quantreg::bandwidth.rq(tau, length(y), hs = TRUE)
  h <- (qnorm(tau + h) - qnorm(tau - h)) * min(sd(residuals), IQR(residuals) / 1.34)
  j <- SparseM::as.matrix(SparseM::t(sparse) %*% (sparse * (dnorm(residuals / h) / h)))
  influence <- drop(x %*% solve(j)[, 1])
  # The interior-point fit leaves its zero residuals at about 1e-6.
  psi <- tau - (residuals < -1e-4)
  variances <- c(sum(rowsum(psi * influence, pupils$classid)^2), tau * (1 - tau) * sum(influence^2))
  setNames(
    abs(beta[1]) / sqrt(variances) > qnorm(1 - alpha / 2),
    figure(c("analytic, clustered", "analytic, not clustered"), "pointwise_t")
  )
}

for (effect in c(0, 5)) {
  simulate(paste0("effect=", effect), replications(200), function() decisions(effect))
}
