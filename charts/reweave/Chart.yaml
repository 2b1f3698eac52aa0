apiVersion: v2
name: reweave
description: S3-compatible, erasure-coded object storage that repairs at the speed of the rack uplinks
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [storage, s3, erasure-coding]
