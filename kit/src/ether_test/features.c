/* The steps for what a driver says that it can do. Each turns its feature on, as ifconfig would. */
#include <net/if_vlan_var.h>

#include "test.h"

static int
configure(const struct port *port, u_long command, struct ifreq request)
{
	return (busdma_if_ioctl(port->ifp, command, &request));
}

/* Turns on those of the capabilities that the driver has. */
static void
enable(struct port ports[2], int capabilities)
{
	FOREACH_PORT(port, ports) {
		int wanted = if_getcapenable(port->ifp) | (if_getcapabilities(port->ifp) & capabilities);

		if (wanted != if_getcapenable(port->ifp))
			(void)configure(port, SIOCSIFCAP, (struct ifreq){ .ifr_reqcap = wanted });
	}
}

static bool
set_mtu(struct port ports[2], int mtu)
{
	FOREACH_PORT(port, ports) {
		if (configure(port, SIOCSIFMTU, (struct ifreq){ .ifr_mtu = mtu }) != 0 || if_getmtu(port->ifp) != mtu)
			return (false);
	}
	return (true);
}

/* Drivers often take a large MTU without having IFCAP_JUMBO_MTU. */
bool
busdma_ether_jumbo_frames(struct port ports[2], int count)
{
	static const int mtus[] = { ETHERMTU_JUMBO, 6000, 4000, 2000 };

	for (size_t i = 0; i < nitems(mtus); i++) {
		if (set_mtu(ports, mtus[i]))
			return (busdma_ether_exchange(ports, count, PLAIN, mtus[i]) &&
			    (set_mtu(ports, ETHERMTU) || complain(ports, "it refuses the usual MTU", 0)));
	}
	return (busdma_test_skip("the driver takes no large MTU"));
}

bool
busdma_ether_vlan_tags(struct port ports[2], int count)
{
	static char trunk;

	enable(ports, IFCAP_VLAN_MTU | IFCAP_VLAN_HWTAGGING);
	if ((if_getcapenable(ports->ifp) & IFCAP_VLAN_MTU) == 0)
		return (busdma_test_skip("the driver lacks IFCAP_VLAN_MTU"));
	FOREACH_PORT(port, ports) {
		port->ifp->if_vlantrunk = (struct ifvlantrunk *)(void *)&trunk;
		EVENTHANDLER_INVOKE(vlan_config, port->ifp, TEST_VLAN);
	}
	bool passed = busdma_ether_exchange(ports, count, TAGGED, ETHERMTU);
	FOREACH_PORT(port, ports) {
		EVENTHANDLER_INVOKE(vlan_unconfig, port->ifp, TEST_VLAN);
		port->ifp->if_vlantrunk = NULL;
	}
	return (passed);
}

bool
busdma_ether_checksums(struct port ports[2], int count)
{
	enable(ports, IFCAP_HWCSUM);
	if ((if_getcapenable(ports->ifp) & IFCAP_HWCSUM) == 0)
		return (busdma_test_skip("the driver lacks IFCAP_HWCSUM"));
	return (busdma_ether_exchange(ports, count, CHECKSUMMED, ETHERMTU));
}

bool
busdma_ether_segmentation(struct port ports[2], int count)
{
	/* The stack's defaults, for a driver that sets no limits. */
	const u_int bytes = ports->ifp->if_hw_tsomax != 0 ? ports->ifp->if_hw_tsomax : 65518;
	const u_int mbufs = ports->ifp->if_hw_tsomaxsegcount != 0 ? ports->ifp->if_hw_tsomaxsegcount : 35;

	enable(ports, IFCAP_TSO4);
	if ((if_getcapenable(ports->ifp) & IFCAP_TSO4) == 0 || (if_gethwassist(ports->ifp) & CSUM_IP_TSO) == 0)
		return (busdma_test_skip("the driver lacks IFCAP_TSO4"));
	u_int longest = min(min(bytes - ETHER_HDR_LEN - ETHER_VLAN_ENCAP_LEN, (mbufs - 1) * MCLBYTES), UINT16_MAX);
	return (busdma_ether_exchange(ports, howmany(count, 4), SEGMENTED, (int)longest));
}
