apiVersion: v2
name: thresher
description: A batch pipeline engine that judges every row and publishes tables atomically
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.31.0-0"
