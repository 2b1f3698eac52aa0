# Cluster "ill" has each trouble from the start, and "well" nearly has it.
rule_files: [../../charts/reweave/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'reweave_cluster_health{storage_cluster="ill", health="unavailable"}', values: 1x90}
      - {series: 'reweave_cluster_health{storage_cluster="ill", health="degraded"}', values: 1x90}
      - {series: 'reweave_cluster_health{storage_cluster="well", health="degraded"}', values: 1x10 0x80}
      - {series: 'reweave_repair_pending_bytes{storage_cluster="ill"}', values: 5x90}
      - {series: 'reweave_repair_bytes_total{storage_cluster="ill"}', values: 7x90}
      - {series: 'reweave_repair_pending_bytes{storage_cluster="well"}', values: 5x90}
      - {series: 'reweave_repair_bytes_total{storage_cluster="well"}', values: 0+1x90}
      - {series: 'reweave_nodes{storage_cluster="ill", rack="a", state="down"}', values: 1x90}
      - {series: 'reweave_nodes{storage_cluster="well", rack="a", state="up"}', values: 3x90}
      - {series: 'reweave_node_slow{storage_cluster="ill", rack="a", node="a"}', values: 1x90}
      - {series: 'reweave_node_slow{storage_cluster="well", rack="a", node="a"}', values: 0x10 1x4 0x75}
      - {series: 'reweave_damaged_chunks_total{storage_cluster="ill"}', values: 0+1x90}
      - {series: 'reweave_damaged_chunks_total{storage_cluster="well"}', values: 4x90}
      - {series: 'reweave_stalled_items{storage_cluster="ill", task="delete-chunks"}', values: 1x90}
      - {series: 'reweave_stalled_items{storage_cluster="well", task="delete-chunks"}', values: 1x20 0x70}
      - {series: 'reweave_node_free_bytes{storage_cluster="ill", node="a"}', values: 14x90}
      - {series: 'reweave_node_capacity_bytes{storage_cluster="ill", node="a"}', values: 100x90}
      - {series: 'reweave_node_free_bytes{storage_cluster="well", node="a"}', values: 0x90}
      - {series: 'reweave_node_capacity_bytes{storage_cluster="well", node="a"}', values: 0x90}
      - {series: 'reweave_catalog_members{storage_cluster="ill"}', values: 3x90}
      - {series: 'reweave_catalog_members_up{storage_cluster="ill"}', values: 2x90}
      - {series: 'reweave_catalog_members{storage_cluster="well"}', values: 3x90}
      - {series: 'reweave_catalog_members_up{storage_cluster="well"}', values: 2x10 3x80}
      - {series: 'reweave_catalog_used_bytes{storage_cluster="ill"}', values: 61x90}
      - {series: 'reweave_catalog_quota_bytes{storage_cluster="ill"}', values: 100x90}
      - {series: 'reweave_catalog_used_bytes{storage_cluster="well"}', values: 59x90}
      - {series: 'reweave_catalog_quota_bytes{storage_cluster="well"}', values: 100x90}
      - {series: 'reweave_catalog_used_bytes{storage_cluster="unlimited"}', values: 59x90}
      - {series: 'reweave_catalog_quota_bytes{storage_cluster="unlimited"}', values: 0x90}
      - {series: 'reweave_catalog_full{storage_cluster="ill"}', values: 1x90}
      - {series: 'reweave_catalog_full{storage_cluster="well"}', values: 0x10 1 0x79}
      - {series: 'reweave_backup_timestamp_seconds{storage_cluster="ill"}', values: 0x90}
      - {series: 'reweave_backup_interval_seconds{storage_cluster="ill"}', values: 600x90}
      - {series: 'reweave_backup_timestamp_seconds{storage_cluster="well"}', values: 0x90}
      - {series: 'reweave_backup_interval_seconds{storage_cluster="well"}', values: 0x90}
      - {series: 'reweave_archive_age_seconds{storage_cluster="ill"}', values: 0+60x90}
      - {series: 'reweave_archive_age_seconds{storage_cluster="well"}', values: 600x10 1x80}
      - {series: 'reweave_archive_sound{storage_cluster="well"}', values: 0x10 1x80}
      - {series: 'reweave_archive_sound{storage_cluster="short"}', values: 0x90}
      - {series: 'reweave_hold{storage_cluster="ill"}', values: 1x90}
      - {series: 'reweave_hold{storage_cluster="well"}', values: 1x50 0x40}
      - {series: 'reweave_s3_bytes_total{storage_cluster="orphan"}', values: 0x90}
      - {series: 'reweave_s3_bytes_total{storage_cluster="well"}', values: 0x90}
      - {series: 'reweave_s3_requests_total{storage_cluster="ill", code="200"}', values: 0+90x90}
      - {series: 'reweave_s3_requests_total{storage_cluster="ill", code="503"}', values: 0+10x90}
      - {series: 'reweave_s3_requests_total{storage_cluster="well", code="501"}', values: 0+10x90}
    promql_expr_test:
      - expr: sum by (alertname, storage_cluster) (max_over_time(ALERTS{alertstate="firing"}[90m]))
        eval_time: 90m
        exp_samples:
          - {labels: '{alertname="ReweaveUnavailable", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveDegraded", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveRepairStalled", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveNodeDown", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveNodeSlow", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveDamagedChunks", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveWorkStalled", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveNodeFilling", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveCatalogMemberDown", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveCatalogFilling", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveCatalogFull", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveArchiveBehind", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveArchiveBehind", storage_cluster="short"}', value: 1}
          - {labels: '{alertname="ReweaveBackupLate", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveOnHold", storage_cluster="ill"}', value: 1}
          - {labels: '{alertname="ReweaveNoCoordinator", storage_cluster="orphan"}', value: 1}
          - {labels: '{alertname="ReweaveS3Errors", storage_cluster="ill"}', value: 1}
      # A reboot, or a dark rack within its hour of grace, wakes nobody.
      - expr: count(ALERTS{alertstate="firing", alertname=~"Reweave(Degraded|NodeDown|CatalogMemberDown)"})
        eval_time: 14m
        exp_samples: []
      - expr: count(ALERTS{alertstate="firing", alertname=~"ReweaveRepairStalled"})
        eval_time: 70m
        exp_samples: []
  # Daily backups: "stopped" misses its second, "never" has had none by then, and "well" takes ten minutes for each.
  - interval: 5m
    input_series:
      - {series: 'reweave_backup_timestamp_seconds{storage_cluster="stopped"}', values: 1x300}
      - {series: 'reweave_backup_interval_seconds{storage_cluster="stopped"}', values: 86400x300}
      - {series: 'reweave_backup_timestamp_seconds{storage_cluster="never"}', values: _x295 0x5}
      - {series: 'reweave_backup_interval_seconds{storage_cluster="never"}', values: _x295 86400x5}
      - {series: 'reweave_backup_timestamp_seconds{storage_cluster="well"}', values: 1x289 86400x10}
      - {series: 'reweave_backup_interval_seconds{storage_cluster="well"}', values: 86400x300}
    promql_expr_test:
      - expr: sum by (storage_cluster) (max_over_time(ALERTS{alertstate="firing", alertname="ReweaveBackupLate"}[25h]))
        eval_time: 25h
        exp_samples:
          - {labels: '{storage_cluster="stopped"}', value: 1}
          - {labels: '{storage_cluster="never"}', value: 1}
