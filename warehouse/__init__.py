"""SQL migrations and transforms, raw store, step records, audit log and releases."""
