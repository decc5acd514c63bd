<?xml version="1.0" encoding="UTF-8"?>
<!-- For the tests' own node alone. Fast DDS often misses a newcomer until this node announces
     itself again, which by default it does every three seconds. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="probe" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <leaseAnnouncement>
            <sec>0</sec>
            <nanosec>250000000</nanosec>
          </leaseAnnouncement>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
