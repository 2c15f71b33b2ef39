"""Clinical workflow: orders, reports, corrections, retractions, attachments and urgency. Internal."""
