# One chain of MCMCpack or JAGS under torchirt's default priors. Arguments: peer, model, sweeps, chain.
arguments <- commandArgs(trailingOnly = TRUE)
model <- arguments[2]
warmup <- as.integer(arguments[3]) %/% 4
chain <- as.integer(arguments[4])
y <- as.matrix(read.table("y.txt"))
x <- as.matrix(read.table("x.txt"))
scores <- as.vector(scale(rowSums(y)))
items <- ncol(y)

if (arguments[1] == "MCMCpack") {
  suppressMessages(library(MCMCpack))
  seconds <- system.time(draws <- MCMCirt1d(
    y, burnin = warmup, mcmc = 3 * warmup, seed = chain, theta.start = scores, alpha.start = 0, beta.start = 1,
    ab0 = c(0, 1), AB0 = diag(c(1 / 9, 1 / 4)), store.item = TRUE, store.ability = FALSE
  ))
  colnames(draws) <- paste0(c("d", "a"), "[", rep(seq_len(items), each = 2), "]")
} else {
  suppressMessages(library(rjags))
  load.module("glm", quiet = TRUE)
  known <- list(y = y, persons = nrow(y), items = items)
  if (model == "regression") {
    known$x <- x
    kept <- c("a", "b", "beta", "sigma")
    text <- "model {
      for (i in 1:persons) {
        theta[i] ~ dnorm(inprod(x[i, ], beta), precision)
        for (k in 1:items) { y[i, k] ~ dbern(p[i, k]); probit(p[i, k]) <- a[k] * (theta[i] - b[k]) }
      }
      a[1] <- 1; b[1] <- 0
      for (k in 2:items) { a[k] ~ dnorm(1, 1 / 4) T(0, ); b[k] ~ dnorm(0, 1 / 9) }
      for (j in 1:3) { beta[j] ~ dnorm(0, 1 / 100) }
      precision ~ dgamma(1, 0.5); sigma <- 1 / sqrt(precision)
    }"
  } else {
    kept <- c("a", "d")
    text <- sprintf("model {
      for (i in 1:persons) {
        theta[i] ~ dnorm(0, 1)
        for (k in 1:items) { y[i, k] ~ dbern(p[i, k]); %s(p[i, k]) <- a[k] * theta[i] - d[k] }
      }
      for (k in 1:items) { a[k] ~ dnorm(1, 1 / 4) T(0, ); d[k] ~ dnorm(0, 1 / 9) }
    }", if (model == "2pno") "probit" else "logit")
  }
  starts <- list(theta = scores, .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain)
  sampler <- jags.model(textConnection(text), known, starts, n.adapt = 0, quiet = TRUE)
  seconds <- system.time({
    adapt(sampler, warmup, end.adaptation = TRUE)
    draws <- coda.samples(sampler, kept, 3 * warmup)[[1]]
  })
}
write.csv(cbind(as.matrix(draws), seconds = seconds[["elapsed"]]), paste0("chain", chain, ".csv"), row.names = FALSE)
