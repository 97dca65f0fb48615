<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS for two hosts on a link that loses packets. Give it to both. See docs/rig.md. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>trn_nav_link</transport_id>
        <type>UDPv4</type>
        <!-- Room for the bursts of a cloud. Linux caps these at net.core.wmem_max and rmem_max. -->
        <sendBufferSize>4194304</sendBufferSize>
        <receiveBufferSize>4194304</receiveBufferSize>
        <!-- One Ethernet frame. A larger datagram is lost whole with any one of its IP fragments. -->
        <maxMessageSize>1472</maxMessageSize>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="trn_nav" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>trn_nav_link</transport_id>
        </userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
      </rtps>
    </participant>
    <!-- A reader asks for what it lacks only after a heartbeat, and the default is one in 3 s. -->
    <data_writer profile_name="trn_nav_writer" is_default_profile="true">
      <times>
        <heartbeat_period><sec>0</sec><nanosec>20000000</nanosec></heartbeat_period>
        <nack_response_delay><sec>0</sec><nanosec>1000000</nanosec></nack_response_delay>
      </times>
    </data_writer>
  </profiles>
</dds>
