test_both("errors and warnings are conditions", function(server) {
  error <- expect_error(quantinfer(y ~ d, pupils, "fit", ~schol, server = server), "school")
  expect_s3_class(error, c("quantinfer_unknown_column", "quantinfer_input_error", "quantinfer_error",
                           "error", "condition"), exact = TRUE)
  expect_equal(error$field, "cluster")
  expect_error(quantinfer(y ~ d, pupils, "fit", alpha = NA, server = server), "alpha")
  few <- transform(pupils, district = school %% 6)
  expect_warning(quantinfer(y ~ d, few, "fit", ~district, 0.5, server = server),
                 class = "quantinfer_few_clusters")
})

test_both("with no method, advice chooses", function(server) {
  advice <- qi_advise(y ~ d + x, pupils, ~school, server = server)
  expect_output(print(advice), "wild_bootstrap suits")
  expect_equal(advice$spec$method, advice$recommended)
  fit <- quantinfer(y ~ d + x, pupils, cluster = ~school, draws = 39, server = server)
  expect_equal(fit$method, advice$recommended)
  expect_output(print(fit), "Advice chose wild_bootstrap")
})

test_that("set.seed() repeats a job, here and on a server", {
  needs_engine()
  run <- function(seed, server = NULL) {
    set.seed(seed)
    tidy(quantinfer(y ~ d, pupils, "wild_bootstrap", ~school, 0.5, draws = 49, server = server))
  }
  expect_equal(run(1), run(1, test_server()), tolerance = 1e-9)
  expect_false(identical(run(1), run(2)))
})

test_both("a job of a batch fails alone", function(server) {
  jobs <- list(short = y ~ d, wrong = y ~ absent, own = qi_spec(y ~ x, quantiles = 0.2, data = pupils[1:300, ]))
  expect_warning(batch <- qi_batch(jobs, pupils, method = "fit", quantiles = 0.5, weights = ~w, server = server),
                 "Job wrong failed", class = "quantinfer_batch_job_failed")
  expect_equal(coef(batch$short), coef(fit_of(y ~ d, quantiles = 0.5)))
  expect_s3_class(batch$wrong, "quantinfer_unknown_column")
  expect_equal(tidy(batch)[c("job", "tau")], data.frame(job = rep(c("short", "own"), each = 2), tau = c(.5, .5, .2, .2)))
  expect_equal(glance(batch)$nobs, c(601, NA, 300))
  expect_equal(is.na(glance(batch)$error), c(TRUE, FALSE, TRUE))
  expect_output(print(batch), "3 jobs, of which 2 succeeded")
})

study <- function(...) {
  # A name in a process is its own, whatever R has by that name.
  beta <- 100
  process <- list(name = "declared", parameters = list(beta = 0), levels = list(i = 100),
                  columns = list(x = ~ normal(), y = ~ beta * x + normal()), truth = list(x = ~beta))
  qi_study(process, list(median = qi_spec(y ~ x, "fit", quantiles = 0.5)), list(beta = c(0, 2)), seed = 1, ...)
}

test_both("a study gives size, power and its replications", function(server) {
  found <- study(replications = 20, keep_replications = TRUE, server = server)
  rates <- subset(tidy(found), primary)
  expect_equal(rates$label, c("median", "median"))
  expect_true(rates$rate[1] <= 0.25 && rates$rate[2] == 1)
  tests <- subset(found$replications, kind == "test")
  expect_equal(as.vector(tapply(tests$reject, tests$beta, mean)), rates$rate)
  expect_equal(glance(found)$replications, 40)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(found)
  expect_gt(graphics::par("usr")[2], 2)
})

test_that("parts of a study merge into the whole", {
  needs_engine()
  merged <- qi_merge(study(replications = 5), study(replications = 5, first_replication = 5))
  expect_equal(tidy(merged, "accuracy"), tidy(study(replications = 10), "accuracy"))
})

test_that("progress is shown from the engine's events", {
  needs_engine()
  seen <- NULL
  job <- new_job(list(formula = y ~ d, method = "wild_bootstrap", cluster = ~school, draws = 99), pupils)
  run_here(job, NULL, function(done, total) seen <<- rbind(seen, c(done, total)))
  expect_equal(seen[nrow(seen), ], c(99, 99))
  bar <- capture.output(type = "message", with_progress(TRUE, function(report) report(1, 4)))
  expect_match(paste(bar, collapse = ""), "25%")
})

test_that("a server needs its key, which no result holds", {
  server <- test_server()
  expect_error(fit_of(y ~ d, server = qi_server(server$url, "")), class = "quantinfer_missing_key")
  expect_error(fit_of(y ~ d, server = qi_server(server$url, "wrong")), class = "quantinfer_service_error")
  arguments <- list("y ~ d", pupils, "fit", server = qi_server(server$url, server$key))
  fit <- do.call("quantinfer", arguments)
  expect_length(grepRaw(server$key, serialize(fit, NULL), fixed = TRUE), 0)
  expect_equal(coef(update(fit)), coef(fit))
  expect_false(grepl(server$key, capture.output(print(server)), fixed = TRUE))
})

test_that("a ticket is waited for or cancelled later", {
  ticket <- fit_of(y ~ d, server = test_server(), wait = FALSE)
  expect_equal(nobs(quietly(qi_wait(ticket))), 601)
  # This server has no workers, so its jobs stay queued.
  ticket <- fit_of(y ~ d, server = test_server("QUANTINFER_TEST_IDLE_URL"), wait = FALSE)
  expect_equal(qi_cancel(ticket), "cancelled")
  expect_error(qi_wait(ticket), class = "quantinfer_job_cancelled")
})

test_that("a request is repeated while a server is busy", {
  # This stand-in answers 503 twice to each path, and then hangs up on any but /cancel.
  server <- test_server("QUANTINFER_TEST_BUSY_URL")
  ticket <- list(url = server$url, kind = "jobs", id = "a")
  impatient <- qi_server(server$url, retry_seconds = 0)
  expect_error(qi_cancel(ticket, impatient), class = "quantinfer_unexpected_response")
  expect_equal(qi_cancel(ticket, server), "cancelled")
  expect_error(qi_wait(ticket, qi_server(server$url, retry_seconds = 1)), class = "quantinfer_unreachable")
})

test_that("an interrupt ends the engine, and a missing one is explained", {
  needs_engine()
  process <- running_engine()$process
  job <- new_job(list(formula = y ~ d, method = "wild_bootstrap", cluster = ~school), pupils)
  expect_equal(tryCatch(run_here(job, NULL, function(...) interrupt()), interrupt = function(i) "stopped"), "stopped")
  expect_false(process$is_alive())

  before <- options(quantinfer.python = file.path(tempdir(), "no-python"))
  on.exit(options(before))
  expect_false(qi_has_engine())
  expect_error(quantinfer(y ~ d, pupils), "no-python.*pip install", class = "quantinfer_no_engine")
})
