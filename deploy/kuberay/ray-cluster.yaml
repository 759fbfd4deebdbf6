apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: quantinfer
spec:
  rayVersion: 2.61.0
  enableInTreeAutoscaling: true
  autoscalerOptions:
    # Under v2, KubeRay restarts no container of the head's pod, and the dispatcher is one.
    version: v1
    idleTimeoutSeconds: 60
    env: &token
      - {name: RAY_AUTH_MODE, value: token}
      - name: RAY_AUTH_TOKEN
        valueFrom:
          secretKeyRef: {name: quantinfer, key: RAY_AUTH_TOKEN}

  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      include-dashboard: "false"
    template:
      spec:
        enableServiceLinks: false
        terminationGracePeriodSeconds: 40
        # The dispatcher is a Ray driver: it must see the head's processes, and share its sockets.
        shareProcessNamespace: true
        securityContext: &user
          runAsNonRoot: true
          fsGroup: 10001
        containers:
          - name: head
            image: quantinfer:0.6.0
            env: *token
            ports:
              - {name: gcs-server, containerPort: 6379}
            # KubeRay's own probes ask the dashboard, which is off.
            readinessProbe:
              tcpSocket: {port: gcs-server}
            livenessProbe:
              tcpSocket: {port: gcs-server}
              initialDelaySeconds: 60
            resources:
              limits: {cpu: "2", memory: 8Gi}
            volumeMounts:
              - {name: ray-logs, mountPath: /tmp/ray}

          - name: dispatcher
            image: quantinfer:0.6.0
            command: [quantinfer, serve, --role, dispatcher, --ray-address, "$(POD_IP):6379"]
            envFrom:
              - secretRef:
                  name: quantinfer
            env:
              - name: POD_IP
                valueFrom:
                  fieldRef: {fieldPath: status.podIP}
              - {name: RAY_AUTH_MODE, value: token}
              - {name: QUANTINFER_AUTOSCALE_GPUS, value: "8"}
              - {name: QUANTINFER_AUTOSCALE_CPUS, value: "128"}
              - {name: QUANTINFER_IDLE_CPUS, value: "16"}
            ports:
              - {name: dispatcher, containerPort: 8000}
            # No readiness probe: it waits for workers, which wait for this pod to be ready.
            livenessProbe:
              httpGet: {path: /healthz, port: dispatcher}
              initialDelaySeconds: 60
              timeoutSeconds: 5
            resources:
              requests: {cpu: "1", memory: 2Gi}
              limits: {memory: 8Gi}
            volumeMounts:
              - {name: ray-logs, mountPath: /tmp/ray}
              - {name: scratch, mountPath: /data}
        volumes:
          - {name: ray-logs, emptyDir: {}}
          - {name: scratch, emptyDir: {}}

  # Workers get Ray's token and nothing else: they never reach the database or the blob store.
  workerGroupSpecs:
    - groupName: cpu
      replicas: 2
      # Eight cores a node, so these match QUANTINFER_IDLE_CPUS and QUANTINFER_AUTOSCALE_CPUS.
      minReplicas: 2
      maxReplicas: 16
      rayStartParams:
        node-manager-port: "6380"
      template:
        spec:
          enableServiceLinks: false
          securityContext: *user
          containers:
            - name: worker
              image: quantinfer:0.6.0
              env: *token
              # KubeRay's own probes ask Ray's agent, which serves HTTP only with ray[default].
              readinessProbe: &ready
                tcpSocket: {port: 6380}
              livenessProbe: &alive
                tcpSocket: {port: 6380}
                initialDelaySeconds: 60
                failureThreshold: 12
              resources:
                limits: {cpu: "8", memory: 32Gi}

    - groupName: gpu
      replicas: 0
      minReplicas: 0
      # One GPU a node, so this matches QUANTINFER_AUTOSCALE_GPUS.
      maxReplicas: 8
      # No CPU workers here, for they would keep a node from being given back.
      rayStartParams:
        num-cpus: "0"
        node-manager-port: "6380"
      template:
        spec:
          enableServiceLinks: false
          securityContext: *user
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: worker
              image: quantinfer:0.6.0-cuda
              env: *token
              readinessProbe: *ready
              livenessProbe: *alive
              resources:
                limits: {cpu: "2", memory: 16Gi, nvidia.com/gpu: "1"}
