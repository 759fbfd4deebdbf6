# The engine on this machine: a child process that lasts as long as the R session.
# quantinfer/cli/bridge.py describes what passes between the two.

# By the id of the R process, since a fork must leave its parent's engine alone.
engines <- new.env()

qi_engine <- function() {
  running_engine()[c("version", "python")]
}

qi_has_engine <- function() {
  tryCatch(is.list(qi_engine()), quantinfer_no_engine = function(error) FALSE)
}

qi_stop_engine <- function() {
  own <- as.character(Sys.getpid())
  if (!is.null(engines[[own]])) end_engine(engines[[own]])
  engines[[own]] <- NULL
  invisible()
}

.onUnload <- function(libpath) qi_stop_engine()

# Returns the value of one of the bridge's calls. `data` is a data frame that it needs, if any.
ask_engine <- function(call, arguments, data = NULL, report = function(done, total) NULL) {
  engine <- running_engine()
  if (!is.null(data)) {
    arguments$data <- "data.rds"
    path <- file.path(engine$folder, arguments$data)
    on.exit(unlink(path))
    write_data(data, path, compress = FALSE)
  }
  exchange(engine, call, arguments, report)
}

running_engine <- function() {
  own <- as.character(Sys.getpid())
  engine <- engines[[own]]
  if (is.null(engine) || !engine$process$is_alive() || !identical(engine$chosen, chosen_python())) {
    qi_stop_engine()
    engines[[own]] <- find_engine()
  }
  engines[[own]]
}

chosen_python <- function() {
  getOption("quantinfer.python", Sys.getenv("QUANTINFER_PYTHON"))
}

# Lists the commands that may be the engine, the likeliest first.
engine_commands <- function() {
  # -P keeps a folder named quantinfer in the working directory from passing for the engine.
  as_module <- function(python) c(python, "-P", "-m", "quantinfer")
  if (nzchar(chosen_python())) return(list(as_module(path.expand(chosen_python()))))
  found <- function(programs) Filter(nzchar, unname(Sys.which(programs)))
  c(as.list(found("quantinfer")), lapply(found(c("python3", "python", "py")), as_module))
}

find_engine <- function() {
  tried <- character()
  for (command in engine_commands()) {
    engine <- tryCatch(start_engine(command), error = identity)
    if (!inherits(engine, "error")) return(engine)
    lines <- strsplit(trimws(conditionMessage(engine)), "\n")[[1]]
    tried <- c(tried, paste0("  ", command[1], ": ", lines[length(lines)]))
  }
  stop(failure("engine", "no_engine", paste(c(
    "R cannot find the quantinfer engine, 0.6.0 or later.",
    if (length(tried)) c("It tried:", tried),
    "Install Python 3.11 or later. Then, in a terminal, in a clone of quantinfer's repository:",
    "  python -m pip install .",
    "If that Python is not on R's PATH, name it: options(quantinfer.python = \"/path/to/python\").",
    "Or install nothing, and use a server: options(quantinfer.server = qi_server(url, key))."
  ), collapse = "\n")))
}

start_engine <- function(command) {
  # processx draws a random name, which must not move the user's random numbers.
  seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  if (!is.null(seed)) on.exit(assign(".Random.seed", seed, globalenv()))
  folder <- tempfile("quantinfer-")
  dir.create(folder)
  process <- processx::process$new(
    command[1], c(command[-1], "bridge", folder), env = engine_environment(),
    stdin = "|", stdout = "|", stderr = file.path(folder, "log"), windows_hide_window = TRUE
  )
  engine <- list(process = process, folder = folder, chosen = chosen_python())
  c(engine, exchange(engine, "describe", stats::setNames(list(), character())))
}

# On Linux, R puts the system's libraries before all others. A Python from pyenv or conda would
# then load the system's libpython in place of its own. They are searched last in any case.
engine_environment <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  if (!length(folders)) return(NULL)
  is_system <- grepl("^(/usr)?(/local)?/lib(64)?(/[^/]+-linux-gnu)?/?$", folders)
  variables <- unclass(Sys.getenv())
  variables[["LD_LIBRARY_PATH"]] <- paste(folders[!is_system], collapse = ":")
  variables
}

end_engine <- function(engine) {
  engine$process$kill()
  unlink(engine$folder, recursive = TRUE)
}

exchange <- function(engine, call, arguments, report = function(done, total) NULL) {
  request <- to_json(list(call = call, arguments = arguments))
  writeBin(charToRaw(request), file.path(engine$folder, "request.json"))
  replied <- FALSE
  # After an interrupt the engine is still computing, and its reply would answer the next request.
  on.exit(if (!replied) end_engine(engine))
  # If it has died, the loop says why.
  try(engine$process$write_input("\n"), silent = TRUE)
  logged <- character()
  while (!replied) {
    engine$process$poll_io(200)
    lines <- engine$process$read_output_lines()
    for (event in lapply(lines[startsWith(lines, "{")], jsonlite::parse_json)) {
      if (!is.null(event$total)) report(event$done, event$total)
      logged <- c(logged, event$log)
      replied <- isTRUE(event$replied)
    }
    if (!replied && !engine$process$is_incomplete_output()) stop(engine_lost(engine))
  }
  reply <- jsonlite::parse_json(utf8_text(read_bytes(file.path(engine$folder, "reply.json"))))
  for (message in logged) warn("engine_log", message)
  if (!is.null(error <- reply$error)) {
    kind <- if (error$code == "internal_error") "engine" else "input"
    stop(failure(kind, error$code, error$message, error$field))
  }
  reply$value
}

engine_lost <- function(engine) {
  said <- utils::tail(readLines(file.path(engine$folder, "log"), warn = FALSE), 10)
  reason <- if (length(said)) said else "It gave no reason, and may have run out of memory."
  failure("engine", "engine_lost", paste(c("The engine stopped.", reason), collapse = "\n"))
}

read_bytes <- function(path) readBin(path, "raw", file.size(path))
