"""The catalog and object interfaces, and their back ends. Internal."""
