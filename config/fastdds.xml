<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS for a robot: shared memory with room for whole clouds on this host, and UDP to other hosts.
     Give the lidar's driver this profile too, since it is the sender's segment that must hold a cloud. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>trn_nav_memory</transport_id>
        <type>SHM</type>
        <segment_size>67108864</segment_size>
        <maxMessageSize>16777216</maxMessageSize>
        <port_queue_capacity>8192</port_queue_capacity>
      </transport_descriptor>
      <transport_descriptor>
        <transport_id>trn_nav_udp</transport_id>
        <type>UDPv4</type>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="trn_nav" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>trn_nav_memory</transport_id>
          <transport_id>trn_nav_udp</transport_id>
        </userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
      </rtps>
    </participant>
  </profiles>
</dds>
