{{- if .Values.crds.install }}
# Written by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: repairjobs.reweave.io
spec:
  group: reweave.io
  names:
    categories:
    - reweave
    kind: RepairJob
    plural: repairjobs
    singular: repairjob
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.progress
      name: Progress
      type: string
    - jsonPath: .status.speed
      name: Speed
      type: string
    - jsonPath: .status.secondsLeft
      name: Seconds-Left
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Rebuilds lost chunks. Deleting it cancels it, and keeps what it has rebuilt.
        properties:
          spec:
            properties:
              cluster:
                description: A StorageCluster in the same namespace.
                maxLength: 30
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              dryRun:
                default: false
                description: Report what would move, and move nothing.
                type: boolean
              limit:
                description: >-
                  The most to send over each uplink, each way, such as 150Mbit. A running job
                  follows a change at once.
                nullable: true
                pattern: ^[0-9]+(\.[0-9]+)? ?([kKMGT]i?)?(bit|bit/s|bps|B|B/s)$
                type: string
              method:
                description: The cluster's, if not given.
                enum:
                - auto
                - clustersr
                - d3
                - car
                - pipeline
                - pipeline-cyclic
                - pipeline-weighted
                - ppr
                - random
                - conventional
                nullable: true
                type: string
              nodes:
                default: []
                description: Rebuild what these nodes lost, or with none all that is lost.
                items:
                  maxLength: 260
                  minLength: 1
                  type: string
                maxItems: 1000
                type: array
              suspend:
                default: false
                description: Stop until this is unset.
                type: boolean
              to:
                description: The node that takes every rebuilt chunk. They are spread, if not given.
                maxLength: 260
                minLength: 1
                nullable: true
                type: string
              ttlSecondsAfterFinished:
                description: Delete this resource so long after it ends.
                format: int64
                maximum: 315360000.0
                minimum: 0.0
                nullable: true
                type: integer
            required:
            - cluster
            type: object
            x-kubernetes-validations:
            - message: >-
                only limit, suspend and ttlSecondsAfterFinished can change; apply another
                RepairJob
              rule: >-
                self.cluster == oldSelf.cluster && self.nodes == oldSelf.nodes &&
                has(self.method) == has(oldSelf.method) && (!has(self.method) || self.method ==
                oldSelf.method) && has(self.to) == has(oldSelf.to) && (!has(self.to) || self.to == oldSelf.to)
                && self.dryRun == oldSelf.dryRun
          status:
            default:
              observedGeneration: -1
            nullable: true
            properties:
              balance:
                default: 0.0
                description: The busiest link over the mean of all links. 1 is even.
                format: double
                type: number
              bytes:
                default: 0
                description: Bytes rebuilt.
                format: int64
                minimum: 0.0
                type: integer
              bytesLeft:
                default: 0
                description: Bytes still to rebuild.
                format: int64
                minimum: 0.0
                type: integer
              bytesPerSecond:
                default: 0
                description: Lately, or once the job has ended over all of it.
                format: int64
                minimum: 0.0
                type: integer
              chunks:
                default: 0
                description: Chunks rebuilt and committed.
                format: int64
                minimum: 0.0
                type: integer
              chunksLeft:
                default: 0
                description: Chunks still to rebuild.
                format: int64
                minimum: 0.0
                type: integer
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
              crossRackBytes:
                default: 0
                description: Bytes sent between racks or failure domains.
                format: int64
                minimum: 0.0
                type: integer
              crossZoneBytes:
                default: 0
                description: Those of them that were sent between zones.
                format: int64
                minimum: 0.0
                type: integer
              job:
                default: ""
                description: Its name in `reweave job list`.
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              phase:
                default: ""
                description: Pending, Running, Suspended, Succeeded or Failed.
                type: string
              progress:
                default: ""
                description: Bytes rebuilt of all, for people.
                type: string
              readBytes:
                default: 0
                description: Bytes read from disks.
                format: int64
                minimum: 0.0
                type: integer
              secondsLeft:
                description: An estimate.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              speed:
                default: ""
                description: The throughput, for people.
                type: string
            type: object
        required:
        - spec
        title: RepairJob
        type: object
    served: true
    storage: true
    subresources:
      status: {}
{{- end }}
