{{- define "reweave.namespacedRules" -}}
- {apiGroups: [""], resources: [pods], verbs: [list, watch, delete]}
- {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
- {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, create, patch, delete]}
# Where permissions on owner references are enforced, as on OpenShift, setting an owner needs delete.
- {apiGroups: [""], resources: [secrets], verbs: [get, create, patch, delete]}
- {apiGroups: [""], resources: [services, configmaps], verbs: [get, list, create, patch, delete]}
- {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [get, list, create, patch, delete]}
- {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, create, patch, delete]}
- {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, create, patch, delete]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
# Only the kubelet's events say which volume cannot be mounted.
- {apiGroups: [""], resources: [events], verbs: [list]}
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "reweave.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: reweave-operator
  labels:
    {{- include "reweave.labels" . | nindent 4 }}
rules:
  # In every namespace: one that is being deleted loses its Role before its resources have lost their finalizers.
  - {apiGroups: [reweave.io], resources: [accesskeys], verbs: [list, watch]}
  - {apiGroups: [reweave.io], resources: [storageclusters, buckets], verbs: [list, watch, patch]}
  - {apiGroups: [reweave.io], resources: [repairjobs], verbs: [list, watch, create, delete]}
  - apiGroups: [reweave.io]
    resources: [storageclusters/status, repairjobs/status, buckets/status, accesskeys/status]
    verbs: [patch]
  {{- if not .Values.namespaces }}
  {{- include "reweave.namespacedRules" . | nindent 2 }}
  {{- end }}
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [list]}
  # Volumes with data are retained. A recovery looks into the free ones, and gives back those that hold no chunks.
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [list, watch, patch]}
  # The public keys that service accounts' tokens are checked with.
  - {nonResourceURLs: [/.well-known/openid-configuration, /openid/v1/jwks], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: reweave-operator
  labels:
    {{- include "reweave.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: reweave-operator}
subjects:
  - {kind: ServiceAccount, name: reweave-operator, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "reweave.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [reweave-operator], verbs: [get, patch]}
  # A pod that stops looks whether its namespace is being deleted.
  - {apiGroups: [""], resources: [namespaces], resourceNames: [{{ .Release.Namespace | quote }}], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "reweave.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: reweave-operator}
subjects:
  - {kind: ServiceAccount, name: reweave-operator, namespace: {{ .Release.Namespace | quote }}}
{{- range .Values.namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: reweave-resources
  namespace: {{ . | quote }}
  labels:
    {{- include "reweave.labels" $ | nindent 4 }}
rules:
  {{- include "reweave.namespacedRules" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: reweave-resources
  namespace: {{ . | quote }}
  labels:
    {{- include "reweave.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: reweave-resources}
subjects:
  - {kind: ServiceAccount, name: reweave-operator, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
