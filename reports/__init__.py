"""The HTML report, its charts, and the CSV, Excel and XTbML writers."""
