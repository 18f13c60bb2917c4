/* What vlan(4) tells a driver. Only the Ethernet test configures a VLAN. */
#ifndef BUSDMA_KIT_NET_IF_VLAN_VAR_H
#define BUSDMA_KIT_NET_IF_VLAN_VAR_H

#include <net/ethernet.h>

#define VLAN_CAPABILITIES if_vlancap

typedef void (*vlan_config_fn)(void *arg, struct ifnet *ifp, uint16_t tag);
EVENTHANDLER_DECLARE(vlan_config, vlan_config_fn);
EVENTHANDLER_DECLARE(vlan_unconfig, vlan_config_fn);

#endif
