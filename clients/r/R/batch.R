# Many jobs at once, of which each may fail alone.

qi_batch <- function(jobs, data = NULL, ..., threads = NULL, server = getOption("quantinfer.server"),
                     wait = TRUE, progress = getOption("quantinfer.progress", interactive())) {
  specs <- as_specs(jobs, "jobs")
  names(specs) <- names(specs) %||% seq_along(specs)
  defaults <- named_fields(list(...))
  specs <- lapply(specs, function(own) c(own, defaults[setdiff(names(defaults), names(own))]))
  jobs <- lapply(specs, function(fields) {
    with_seed(new_job(fields[names(fields) != "data"], fields[["data"]] %||% data))
  })
  if (is.null(server <- as_server(server))) {
    require_waiting(wait)
    batch <- new_batch(run_each_here(jobs, threads, progress))
  } else {
    ticket <- submit(server, "batches", list(jobs = batch_items(server, jobs)))
    if (!wait) return(ticket)
    batch <- wait_or_cancel(ticket, server, progress)
  }
  for (name in names(succeeded(batch))) {
    batch[[name]] <- with_origin(batch[[name]], jobs[[name]], specs[[name]][["formula"]])
  }
  batch
}

run_each_here <- function(jobs, threads, progress) {
  # A missing engine is no fault of one job.
  qi_engine()
  with_progress(progress, function(report) {
    Map(jobs, seq_along(jobs), f = function(job, k) {
      report(k - 1, length(jobs))
      on.exit(report(k, length(jobs)))
      tryCatch(run_here(job, threads), quantinfer_error = identity)
    })
  })
}

# Returns the specs of a server's batch. Data that several jobs share are uploaded once.
batch_items <- function(server, jobs) {
  frames <- list()
  ids <- character()
  items <- vector("list", length(jobs))
  for (k in seq_along(jobs)) {
    known <- Position(function(frame) identical(frame, jobs[[k]]$data), frames)
    if (is.na(known)) {
      known <- length(frames) + 1
      frames[[known]] <- jobs[[k]]$data
      ids[known] <- upload(server, jobs[[k]]$data)
    }
    items[[k]] <- c(jobs[[k]]$spec, dataset = ids[known], custom_id = names(jobs)[k])
  }
  items
}

fetch_batch <- function(server, ticket) {
  text <- utf8_text(request(server, "GET", ticket_path(ticket, "/results")))
  items <- lapply(strsplit(text, "\n", fixed = TRUE)[[1]], jsonlite::parse_json)
  names(items) <- vapply(items, function(item) item$custom_id %||% item$id, "")
  new_batch(lapply(items, function(item) {
    if (item$status == "cancelled") return(failure("service", "job_cancelled", "The job was cancelled."))
    if (!is.null(item[["error"]])) return(as_failure(item[["error"]]))
    new_result(fetch_answer(server, list(url = server$url, kind = "jobs", id = item$id)))
  }))
}

# Raises each job's warnings under its name, and a warning for each job that failed.
new_batch <- function(outcomes) {
  for (name in names(outcomes)) {
    outcome <- outcomes[[name]]
    if (inherits(outcome, "error")) {
      warn("batch_job_failed", paste0("Job ", name, " failed: ", conditionMessage(outcome)))
    } else {
      raise_warnings(outcome$warnings, paste0("Job ", name, ": "))
    }
  }
  structure(outcomes, class = c("quantinfer_batch", "list"))
}

succeeded <- function(batch) Filter(function(each) !inherits(each, "error"), unclass(batch))

# Stacks data frames under the names of their jobs. A column that one lacks is missing there.
stacked <- function(tables) {
  if (!length(tables)) return(data.frame(job = character()))
  columns <- unique(unlist(lapply(tables, names)))
  do.call(rbind, unname(Map(names(tables), tables, f = function(name, rows) {
    rows[setdiff(columns, names(rows))] <- NA
    cbind(job = name, rows[columns])
  })))
}

tidy.quantinfer_batch <- function(x, ...) {
  stacked(lapply(Filter(function(result) nrow(result$estimates) > 0, succeeded(x)), tidy, ...))
}

glance.quantinfer_batch <- function(x, ...) {
  rows <- stacked(lapply(x, function(each) {
    if (inherits(each, "error")) data.frame(method = NA) else glance(each)
  }))
  rows$error <- unname(vapply(x, function(each) {
    if (inherits(each, "error")) conditionMessage(each) else NA_character_
  }, ""))
  rows
}

print.quantinfer_batch <- function(x, ...) {
  cat("A batch of ", length(x), " jobs, of which ", length(succeeded(x)), " succeeded\n\n", sep = "")
  said <- vapply(x, function(each) {
    if (inherits(each, "error")) paste("Failed.", conditionMessage(each)) else each$verdict
  }, "")
  writeLines(strwrap(paste0(names(x), ": ", said), exdent = 2))
  invisible(x)
}
