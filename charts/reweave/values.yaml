image:
  # Where you pushed the image that the Dockerfile builds. The operator and the agents run it.
  repository: ""
  # The chart's appVersion, if empty.
  tag: ""
# For the operator. A StorageCluster names its own.
imagePullSecrets: []
# For clusters that name no etcd image.
catalogImage: registry.k8s.io/etcd:3.7.0-0

crds:
  # They are upgraded with the chart, and stay when it is uninstalled.
  install: true

# One pod leads, and the others stand by.
replicas: 2
resources:
  requests: {cpu: 100m, memory: 256Mi}
nodeSelector: {}
tolerations: []
priorityClassName: ""

admin:
  # A Secret with tls.crt and tls.key. With one, the admin API takes credentials only over HTTPS or a forwarded port.
  tlsSecret: ""

monitoring:
  # For the three objects below, so that your Prometheus and Grafana select them.
  labels: {}
  # These two need the Prometheus operator's CRDs.
  serviceMonitor: false
  prometheusRule: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboards: false

networkPolicy:
  enabled: false
  # Namespaces with StorageClusters. The chart's own, if empty.
  namespaces: []
  # Who may reach S3, and who the metrics and the admin API, as NetworkPolicy peers. Anyone, if empty.
  s3From: []
  metricsFrom: []
