# A whole network on one machine, open to that machine only. A scanner sends five sample studies to the clinic.
name: edgenode-demo

x-image: &image
  build: {context: .., dockerfile: docker/Dockerfile, args: {EXTRAS: "[ocr]"}}
  pull_policy: build
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *image
  secrets: [admin-password]

services:
  national:
    <<: *node
    environment:
      EDGENODE_NODE_NAME: national
      EDGENODE_NODE_ROLE: national
      EDGENODE_SYNC_ADDRESS: national:8443
      EDGENODE_CHILDREN: regional
      EDGENODE_ADMIN_PASSWORD_FILE: /run/secrets/admin-password
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["national:/data", "invitations:/invitations"]

  regional:
    <<: *node
    environment:
      EDGENODE_NODE_NAME: regional
      EDGENODE_NODE_ROLE: regional
      EDGENODE_SYNC_ADDRESS: regional:8443
      EDGENODE_INVITATION_FILE: /invitations/regional
      EDGENODE_PROJECTS: demo --at-once
      EDGENODE_CHILDREN: |
        clinic
        reader --physician Nunez^Ana
        research --project demo
      EDGENODE_ADMIN_PASSWORD_FILE: /run/secrets/admin-password
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["regional:/data", "invitations:/invitations"]

  clinic:
    <<: *node
    environment:
      EDGENODE_NODE_NAME: clinic
      EDGENODE_NODE_ROLE: clinic
      EDGENODE_INVITATION_FILE: /invitations/clinic
      EDGENODE_ADMIN_PASSWORD_FILE: /run/secrets/admin-password
    ports: ["127.0.0.1:8083:8080", "127.0.0.1:11112:11112"]
    volumes: ["clinic:/data", "invitations:/invitations:ro"]

  reader:
    <<: *node
    environment:
      EDGENODE_NODE_NAME: reader
      EDGENODE_NODE_ROLE: reader
      EDGENODE_INVITATION_FILE: /invitations/reader
      EDGENODE_ADMIN_PASSWORD_FILE: /run/secrets/admin-password
    ports: ["127.0.0.1:8084:8080"]
    volumes: ["reader:/data", "invitations:/invitations:ro"]

  research:
    <<: *node
    environment:
      EDGENODE_NODE_NAME: research
      EDGENODE_NODE_ROLE: research
      EDGENODE_INVITATION_FILE: /invitations/research
      EDGENODE_ADMIN_PASSWORD_FILE: /run/secrets/admin-password
    ports: ["127.0.0.1:8085:8080"]
    volumes: ["research:/data", "invitations:/invitations:ro"]

  scanner:
    <<: *image
    network_mode: service:clinic
    depends_on:
      clinic: {condition: service_healthy}
    healthcheck: {disable: true}
    entrypoint:
      - python
      - -c
      - |
        import pathlib, sys, tempfile
        from edgenode.demo.studies import send, write_samples
        with tempfile.TemporaryDirectory() as folder:
            send(write_samples(pathlib.Path(folder, "samples")), "EDGENODE", int(sys.argv[1]))
    command: ["11112"]

volumes:
  national: {}
  regional: {}
  clinic: {}
  reader: {}
  research: {}
  invitations: {}

secrets:
  admin-password: {file: secrets/admin-password}
