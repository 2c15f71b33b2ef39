"""Who is linked to whom: invitations, certificates, credentials and the handshake."""
