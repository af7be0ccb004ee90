apiVersion: v2
name: hooklog
description: An event log with a pull API and signed push webhooks
type: application
version: 0.2.0
appVersion: 0.2.0
