"""The administrator's pages: accounts, links, audit trail and verification."""
