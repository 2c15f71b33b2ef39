# One site, with its data in Apache CouchDB. docs/deployment.md says how to fill in site.env and secrets/.
name: edgenode

x-logging: &logging
  driver: local
  options: {max-size: 10m, max-file: "5"}

services:
  edgenode:
    build: {context: .., dockerfile: docker/Dockerfile}
    # Always built here: in a registry, this name may be a stranger's.
    pull_policy: build
    env_file: site.env
    environment:
      EDGENODE_COUCHDB_URL: http://admin@couchdb:5984
      EDGENODE_COUCHDB_PASSWORD_FILE: /run/secrets/couchdb-password
      EDGENODE_ADMIN_PASSWORD_FILE: /run/secrets/admin-password
    secrets: [couchdb-password, admin-password, invitation]
    ports: ["11112:11112", "8080:8080", "8443:8443"]
    networks: [default, store]
    volumes: ["node:/data"]
    depends_on: [couchdb]
    restart: unless-stopped
    logging: *logging
    stop_grace_period: 1m
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  couchdb:
    image: couchdb:3.5
    # The image takes its password only from a variable, which `docker inspect` would show if it were set here.
    entrypoint:
      - sh
      - -ec
      - |
        printf '[couchdb]\nsingle_node = true\n' > /opt/couchdb/etc/local.d/10-single-node.ini
        export COUCHDB_USER=admin COUCHDB_PASSWORD="$$(tr -d '\r\n' < /run/secrets/couchdb-password)"
        exec tini -- /docker-entrypoint.sh /opt/couchdb/bin/couchdb
    secrets: [couchdb-password]
    networks: [store]
    # local.d has the server's UUID and its cookie secret. Without it, each new container would be another server.
    volumes: ["couchdb:/opt/couchdb/data", "couchdb-settings:/opt/couchdb/etc/local.d"]
    restart: unless-stopped
    logging: *logging

networks:
  store: {}

volumes:
  node: {}
  couchdb: {}
  couchdb-settings: {}

secrets:
  couchdb-password: {file: secrets/couchdb-password}
  admin-password: {file: secrets/admin-password}
  invitation: {file: secrets/invitation}
