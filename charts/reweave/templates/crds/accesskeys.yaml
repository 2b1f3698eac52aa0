{{- if .Values.crds.install }}
# Written by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: accesskeys.reweave.io
spec:
  group: reweave.io
  names:
    categories:
    - reweave
    kind: AccessKey
    plural: accesskeys
    singular: accesskey
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          S3 credentials or a role, delivered as a Secret of the same name. Deleting it
          revokes them.
        properties:
          spec:
            properties:
              buckets:
                default: []
                description: What the key may use. Only buckets of this namespace count.
                items:
                  properties:
                    name:
                      description: The Bucket.
                      maxLength: 63
                      minLength: 3
                      pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      type: string
                    rights:
                      description: >-
                        write includes read. owner may also change the bucket's settings, delete it,
                        lift legal holds and bypass governance.
                      enum:
                      - read
                      - write
                      - owner
                      type: string
                  required:
                  - name
                  - rights
                  type: object
                maxItems: 1000
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              cluster:
                description: The StorageCluster.
                maxLength: 30
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              clusterNamespace:
                description: Where the StorageCluster is. This namespace, if not given.
                maxLength: 63
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              policy:
                description: >-
                  A policy in JSON, with no Principal. It can allow more only in buckets of this
                  namespace.
                maxLength: 20480
                nullable: true
                type: string
              rotation:
                description: Replaces the key's pair.
                nullable: true
                properties:
                  generation:
                    description: Raise it for a new pair in the Secret.
                    format: int64
                    maximum: 2147483647.0
                    minimum: 0.0
                    type: integer
                  overlap:
                    default: 24h
                    description: How long the old pair then goes on working. Restart its pods in that time.
                    pattern: ^(0|([0-9]+(ms|s|m|h|d))+)$
                    type: string
                required:
                - generation
                type: object
              secretTemplate:
                description: Shapes the Secret.
                nullable: true
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: For the Secret.
                    type: object
                  data:
                    additionalProperties:
                      type: string
                    description: >-
                      Its entries, in place of the usual ones. $(NAME) stands for the usual one with
                      that name, and $$ for $.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: For the Secret.
                    type: object
                type: object
              serviceAccounts:
                description: >-
                  Makes it a role, with no secret. Pods with these service accounts, of this
                  namespace, may act as it.
                items:
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                  type: string
                maxItems: 100
                type: array
            required:
            - cluster
            type: object
            x-kubernetes-validations:
            - message: a key cannot move to another cluster
              rule: >-
                self.cluster == oldSelf.cluster && has(self.clusterNamespace) ==
                has(oldSelf.clusterNamespace) && (!has(self.clusterNamespace) || self.clusterNamespace ==
                oldSelf.clusterNamespace)
          status:
            default:
              observedGeneration: -1
            nullable: true
            properties:
              accessKeyId:
                description: The public half of the key.
                nullable: true
                type: string
              conditions:
                description: What holds and what does not, each with its cause.
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              roleArn:
                description: What its pods ask for, if it is a role.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: AccessKey
        type: object
        x-kubernetes-validations:
        - message: the name must be at most 200 characters
          rule: size(self.metadata.name) <= 200
    served: true
    storage: true
    subresources:
      status: {}
{{- end }}
