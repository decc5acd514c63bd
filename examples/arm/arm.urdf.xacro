<?xml version="1.0"?>
<!-- A table-top arm with four joints and a suction cup. With all joints at zero, it points up. -->
<robot name="arm" xmlns:xacro="http://www.ros.org/wiki/xacro">
  <material name="steel"><color rgba="0.55 0.58 0.62 1"/></material>
  <material name="paint"><color rgba="0.95 0.55 0.15 1"/></material>

  <!-- A joint at the end of its parent, and a solid tube along z. -->
  <xacro:macro name="segment" params="name joint parent at axis travel effort length radius mass">
    <joint name="${joint}" type="revolute">
      <parent link="${parent}"/>
      <child link="${name}"/>
      <origin xyz="0 0 ${at}"/>
      <axis xyz="${axis}"/>
      <limit lower="${-travel}" upper="${travel}" velocity="2.5" effort="${effort}"/>
      <dynamics damping="0.1"/>
    </joint>
    <link name="${name}">
      <inertial>
        <xacro:property name="across" value="${mass * (3 * radius**2 + length**2) / 12}"/>
        <origin xyz="0 0 ${length / 2}"/>
        <mass value="${mass}"/>
        <inertia ixx="${across}" iyy="${across}" izz="${mass * radius**2 / 2}" ixy="0" ixz="0" iyz="0"/>
      </inertial>
      <visual>
        <origin xyz="0 0 ${length / 2}"/>
        <geometry><cylinder length="${length}" radius="${radius}"/></geometry>
        <material name="paint"/>
      </visual>
      <visual>
        <geometry><sphere radius="${1.3 * radius}"/></geometry>
        <material name="steel"/>
      </visual>
    </link>
  </xacro:macro>

  <link name="base">
    <visual>
      <origin xyz="0 0 0.025"/>
      <geometry><box size="0.2 0.2 0.05"/></geometry>
      <material name="steel"/>
    </visual>
  </link>
  <xacro:segment name="column" joint="waist" parent="base" at="0.05" axis="0 0 1"
                 travel="2.8" effort="25" length="0.1" radius="0.05" mass="2.0"/>
  <xacro:segment name="upper_arm" joint="shoulder" parent="column" at="0.1" axis="0 1 0"
                 travel="1.7" effort="40" length="0.35" radius="0.035" mass="2.2"/>
  <xacro:segment name="forearm" joint="elbow" parent="upper_arm" at="0.35" axis="0 1 0"
                 travel="2.5" effort="25" length="0.3" radius="0.028" mass="1.3"/>
  <xacro:segment name="hand" joint="wrist" parent="forearm" at="0.3" axis="0 1 0"
                 travel="2.2" effort="8" length="0.1" radius="0.02" mass="0.4"/>

  <joint name="cup_mount" type="fixed">
    <parent link="hand"/>
    <child link="cup"/>
    <origin xyz="0 0 0.1"/>
  </joint>
  <link name="cup"/>
</robot>
