<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS 3 asks one peer, once, for a type that it does not know yet, and holds back all
     endpoints of that type until the answer comes. Without an answer they never match. ROS
     matches by a type's name, and needs no such lookup. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="cbmpc_ros" is_default_profile="true">
    <rtps>
      <propertiesPolicy>
        <properties>
          <property>
            <name>fastdds.type_propagation</name>
            <value>disabled</value>
          </property>
        </properties>
      </propertiesPolicy>
    </rtps>
  </participant>
</profiles>
