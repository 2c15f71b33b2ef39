"""HL7 v2 with the clinic's record system: orders and patients' details in, images and reports out."""
