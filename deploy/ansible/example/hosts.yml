---
# A small country. A host's name here becomes its node's name, which can never change.
edgenode:
  vars:
    ansible_user: admin
  children:
    national_hubs:
      vars:
        edgenode_role: national
      hosts:
        national:
          ansible_host: pacs.health.example
          edgenode_address: pacs.health.example:8443
          # An existing cluster, behind its load balancer. Keep its USER:PASSWORD in Ansible Vault.
          edgenode_couchdb: "https://{{ vault_cluster_login }}@couchdb.health.example:6984"
          edgenode_projects:
            chest:
              filter: {Modality: {$in: [CR, DX]}}
              profile: default

    regional_hubs:
      vars:
        edgenode_role: regional
        edgenode_couchdb: local
        edgenode_parents:
          national:
      hosts:
        north:
          ansible_host: north.health.example
          edgenode_address: north.health.example:8443
        coast:
          ansible_host: coast.health.example
          edgenode_address: coast.health.example:8443

    clinics:
      vars:
        edgenode_role: clinic
        edgenode_settings:
          cache: {max_gb: 200}
      children:
        north_clinics:
          vars:
            edgenode_parents:
              north:
          hosts:
            highland:
              ansible_host: highland.vpn.health.example
            river-post:
              ansible_host: river-post.vpn.health.example
              edgenode_offline: true
              edgenode_settings_satellite:
                link: {bulk_windows: ["19:00-07:00"], monthly_budget_mb: 20000}
        coast_clinics:
          vars:
            edgenode_parents:
              coast:
          hosts:
            harbour:
              ansible_host: harbour.vpn.health.example
              edgenode_settings_modalities:
                dicom: {aet: HARBOUR, port: 104}

    readers:
      vars:
        edgenode_role: reader
      hosts:
        reader-1:
          ansible_host: reader-1.vpn.health.example
          edgenode_parents:
            north:
              physicians: [Nunez^Ana, Ana Nunez]
            coast:
              filter: {urgent: true, Modality: CT}

    research_sites:
      vars:
        edgenode_role: research
      hosts:
        university:
          ansible_host: imaging.university.example
          edgenode_parents:
            national:
              project: chest
