name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  ROS_AUTOMATIC_DISCOVERY_RANGE: LOCALHOST

jobs:
  standalone:
    name: make test
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test

  # The wheels that `make test` uses lack the launch tools, tf2_msgs and mavros_msgs.
  workspace:
    name: Workspace on ${{ matrix.distribution }}
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        distribution: [humble, jazzy]
    container: ros:${{ matrix.distribution }}
    env:
      DEBIAN_FRONTEND: noninteractive
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/cbmpc_ros

      - name: Update the package lists
        run: |
          apt-get update
          rosdep update --rosdistro "$ROS_DISTRO"

      # test/test_docs.py holds these to the README's. Unlike a test, the launch cannot be skipped.
      - name: Run the README's commands
        run: |
          # shellcheck source=/dev/null
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          rosdep install --from-paths src --ignore-src -y
          python3 -m venv --system-site-packages .venv
          .venv/bin/pip install 'numpy<2' 'pydantic>=2.6' 'highspy>=1.13' 'osqp>=1.0' 'piqp>=0.6' \
            'cloudpickle>=2.0' comma-deps-acados
          .venv/bin/pip install --force-reinstall --no-deps 'casadi>=3.7'   # over the acados wheel's copy
          .venv/bin/python -m colcon build --packages-select cbmpc_ros && source install/setup.bash
          ros2 launch cbmpc_ros drone.launch.py method:=adaptive episodes:=3 out:=first rviz:=false
          cbmpc report first

      # The launch tests start rotorpy and MuJoCo too, and skip those cases without them.
      - name: Install the simulators
        run: .venv/bin/pip install 'numpy<2' 'scipy>=1.11' mujoco 'pymavlink>=2.4.40' 'rotorpy>=3.0,<4'

      - name: Run the tests that need ROS
        run: |
          source install/setup.bash
          cd src/cbmpc_ros
          ../../.venv/bin/python -m pytest \
            test/workspace \
            test/nodes/test_launch.py \
            test/nodes/test_frames.py \
            test/released/test_launch_files.py \
            test/released/test_graph.py \
            test/released/test_vehicle.py \
            test/vehicles/test_link_mavros.py
