"""Ray: start-up, long-lived workers, and running the chunks of a job."""
