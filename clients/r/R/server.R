# A quantinfer server, over HTTP. Nothing here needs Python.

# The servers of this session by address. A result holds only the address, and so never a key.
known_servers <- new.env()

# Statuses of a server that is busy or restarting.
PASSING_STATUSES <- c(429, 502, 503, 504)

qi_server <- function(url = Sys.getenv("QUANTINFER_URL", "http://127.0.0.1:8000"),
                      key = Sys.getenv("QUANTINFER_API_KEY"), retry_seconds = 60) {
  if (!is.character(url) || length(url) != 1 || !grepl("^https?://[^/]", url)) {
    refuse("invalid_url", "Write a server's address like http://127.0.0.1:8000.", field = "url")
  }
  key <- trimws(key %||% "")
  if (grepl("[^!-~]", key, useBytes = TRUE)) {
    refuse("invalid_key", "The API key has stray characters. Copy it again.", field = "key")
  }
  server <- list(url = sub("/+$", "", url), key = key, retry_seconds = retry_seconds)
  known_servers[[server$url]] <- structure(server, class = "quantinfer_server")
  known_servers[[server$url]]
}

print.quantinfer_server <- function(x, ...) {
  cat("A quantinfer server at ", x$url, if (nzchar(x$key)) ", with a key", "\n", sep = "")
  invisible(x)
}

as_server <- function(server) {
  if (is.null(server) || inherits(server, "quantinfer_server")) return(server)
  (if (is.character(server)) get0(server, known_servers, inherits = FALSE)) %||% qi_server(server)
}

# Returns the server that made a result, if this session knows it, and otherwise NULL.
home_of <- function(result) {
  if (!is.null(result[["job"]])) known_servers[[result$job$url]]
}

# Returns the bytes of a reply, or raises its problem. It is repeated through passing faults, so
# every request must be safe to repeat.
request <- function(server, verb, path, query = list(), body = NULL, headers = list()) {
  if (nzchar(server$key)) headers$Authorization <- paste("Bearer", server$key)
  url <- paste0(server$url, path, query_string(query))
  paused <- 0
  for (attempt in seq_len(1000)) {
    reply <- send(url, verb, body, headers)
    unreachable <- inherits(reply, "error")
    if (!unreachable && !reply$status_code %in% PASSING_STATUSES) break
    asked <- if (!unreachable) curl::parse_headers_list(reply$headers)[["retry-after"]]
    pause <- max(min(8, 2^attempt / 8), suppressWarnings(as.numeric(asked)), na.rm = TRUE)
    # A server that has never answered is more likely absent than restarting.
    absent <- unreachable && attempt >= 3 && is.null(answered[[server$url]])
    if (absent || (paused <- paused + pause) > server$retry_seconds) break
    Sys.sleep(pause)
  }
  if (unreachable) {
    stop(failure("service", "unreachable", paste0(
      "The server at ", server$url, " does not answer (", conditionMessage(reply), "). ",
      "Check the address, or start one with `quantinfer serve`."
    )))
  }
  answered[[server$url]] <- TRUE
  if (reply$status_code < 300) return(reply$content)
  problem <- tryCatch(jsonlite::parse_json(utf8_text(reply$content)), error = function(error) NULL)
  if (is.list(problem) && !is.null(problem[["code"]])) stop(as_failure(problem))
  stop(not_quantinfer(server, reply$status_code))
}

# The addresses that have answered, and a curl handle for each R process, which keeps connections.
answered <- new.env()
handles <- new.env()

send <- function(url, verb, body, headers) {
  own <- as.character(Sys.getpid())
  handle <- handles[[own]] <- handles[[own]] %||% curl::new_handle()
  curl::handle_reset(handle)
  # A redirection could take the key elsewhere.
  curl::handle_setopt(handle, customrequest = verb, followlocation = FALSE, connecttimeout = 10)
  if (grepl("^https?://(localhost|127\\.0\\.0\\.1|\\[::1\\])([:/]|$)", url)) {
    curl::handle_setopt(handle, noproxy = "*")
  }
  if (!is.null(body)) {
    headers[["Content-Type"]] <- if (is.raw(body)) "application/octet-stream" else "application/json"
    bytes <- if (is.raw(body)) body else charToRaw(to_json(body))
    curl::handle_setopt(handle, postfieldsize_large = length(bytes), postfields = bytes)
  }
  curl::handle_setheaders(handle, .list = headers)
  tryCatch(curl::curl_fetch_memory(url, handle), error = function(error) {
    # This is how curl reports Ctrl-C.
    if (grepl("aborted by an application callback", conditionMessage(error))) interrupt()
    error
  })
}

interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

query_string <- function(query) {
  values <- unlist(query, use.names = FALSE)
  if (!length(values)) return("")
  paste0("?", paste0(rep(names(query), lengths(query)), "=", curl::curl_escape(values), collapse = "&"))
}

request_json <- function(server, ...) {
  text <- utf8_text(request(server, ...))
  if (!jsonlite::validate(text)) stop(not_quantinfer(server, 200))
  jsonlite::parse_json(text)
}

not_quantinfer <- function(server, status) {
  failure("service", "unexpected_response", status = status, message = paste0(
    server$url, " answered ", status, ", and not as quantinfer does. Check the address."
  ))
}

# A fault in the spec or the data is the same error as it is on this machine.
as_failure <- function(problem) {
  kind <- if (problem$status %in% c(413, 422)) "input" else "service"
  failure(kind, problem$code, problem$detail, problem$field, problem$status)
}

upload <- function(server, data) {
  if (is.null(data)) return(NULL)
  path <- tempfile(fileext = ".rds")
  on.exit(unlink(path))
  write_data(data, path, compress = TRUE)
  request_json(server, "POST", "/v1/datasets", body = read_bytes(path))$id
}

# Queues a job or a batch, and returns its ticket. The key makes a repeated request harmless.
submit <- function(server, kind, body) {
  key <- paste(basename(tempfile("r")), format(Sys.time(), "%Y%m%d%H%M%OS6"), sep = "-")
  queued <- request_json(server, "POST", paste0("/v1/", kind), body = body,
                         headers = list(`Idempotency-Key` = key))
  list(url = server$url, kind = kind, id = queued$id)
}

ticket_path <- function(ticket, ...) {
  paste0("/v1/", ticket$kind, "/", curl::curl_escape(ticket$id), ...)
}

# Returns the state of a job or a batch once it has ended.
await <- function(server, ticket, progress) {
  with_progress(progress, function(report) {
    repeat {
      query <- list(wait = if (progress) 1 else 30)
      state <- request_json(server, "GET", ticket_path(ticket), query)
      if (is.null(counts <- state[["counts"]])) {
        report(state$progress$done, state$progress$total)
      } else {
        report(counts$total - counts$queued - counts$running, counts$total)
      }
      if (!state$status %in% c("queued", "running")) return(state)
    }
  })
}

# Returns a job's result, its report and what it kept, as the engine on this machine gives them.
fetch_answer <- function(server, ticket) {
  get <- function(route, ...) utf8_text(request(server, "GET", ticket_path(ticket, route), list(...)))
  answer <- list(result = get("/result"), report = get("/report", format = "text"), job = ticket)
  spec <- jsonlite::parse_json(answer$result)$provenance$spec
  for (name in c("draws", "replications")) {
    if (isTRUE(spec[[paste0("keep_", name)]])) {
      answer$kept <- jsonlite::parse_json(get(paste0("/", name), format = "json"))
    }
  }
  answer
}

qi_wait <- function(ticket, server = NULL, progress = getOption("quantinfer.progress", interactive())) {
  server <- server_for(ticket, server)
  state <- await(server, ticket, progress)
  if (ticket$kind == "batches") return(fetch_batch(server, ticket))
  if (!is.null(state[["error"]])) stop(as_failure(state[["error"]]))
  result <- new_result(fetch_answer(server, ticket))
  raise_warnings(result$warnings)
  result
}

qi_cancel <- function(ticket, server = NULL) {
  server <- server_for(ticket, server)
  invisible(request_json(server, "POST", ticket_path(ticket, "/cancel"))$status)
}

server_for <- function(ticket, server) {
  if (!is.list(ticket) || !all(c("url", "kind", "id") %in% names(ticket))) {
    refuse("invalid_request", "Give the ticket that a call with wait = FALSE returned.")
  }
  as_server(server) %||% known_servers[[ticket$url]] %||% refuse(
    "unknown_server", "This session does not know the server at ", ticket$url,
    ". Call qi_server() with that address and your key first."
  )
}

# Waits as qi_wait() does, but an interrupt cancels the work, since nobody holds its ticket.
wait_or_cancel <- function(ticket, server, progress) {
  withCallingHandlers(
    qi_wait(ticket, server, progress),
    interrupt = function(condition) {
      server$retry_seconds <- 0
      try(qi_cancel(ticket, server), silent = TRUE)
    }
  )
}
