# An autoscaling cluster on AWS. It passes Ray's schema check, and has not been launched on a cloud.
# First make the two instance profiles that docs/reference/clusters.md describes. Then, from the root of the checkout:
#
#   ray up cluster.yaml
#   ray dashboard cluster.yaml &      # an SSH tunnel to the dashboard
#   slabagg submit --address http://127.0.0.1:8265 -- fit s3://BUCKET/data --label y --workers 32 --out s3://BUCKET/model
#   ray down cluster.yaml

cluster_name: slabagg
max_workers: 10
upscaling_speed: 10.0 # a job asks for all its workers at once
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

# Use the release of Ray that `ray --version` shows on your machine.
docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: slabagg

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # the coordinator runs here, and no worker
    node_config:
      InstanceType: m6i.xlarge
      # Ubuntu 22.04 with Docker, in any region. Ray's default is an Ubuntu 18.04, listed for some regions only.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-22.04/latest/ami-id
      # To launch workers, this role needs iam:PassRole on theirs and ssm:GetParameters. Ray's default role has neither.
      IamInstanceProfile: { Name: slabagg-head }
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: { VolumeSize: 200 }
  worker:
    min_workers: 0
    max_workers: 10
    resources: { CPU: 8 }
    node_config:
      InstanceType: m6i.2xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      IamInstanceProfile: { Name: slabagg-worker } # workers read the bucket themselves

# slabagg is installed from this checkout. It is not on PyPI, so never install it by name.
file_mounts:
  /tmp/slabagg-source/pyproject.toml: pyproject.toml
  /tmp/slabagg-source/README.md: README.md
  /tmp/slabagg-source/slabagg: slabagg
rsync_exclude: ["**/__pycache__"]

setup_commands:
  - pip install /tmp/slabagg-source
head_setup_commands:
  - pip install boto3
worker_setup_commands: []

# Whoever reaches the dashboard can run code on the cluster, so it listens on loopback only.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
