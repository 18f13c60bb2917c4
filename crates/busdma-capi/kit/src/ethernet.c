/* What Ethernet drivers share. */
#include <net/ethernet.h>

int
ether_ioctl(if_t ifp, u_long command, caddr_t data)
{
	struct ifreq *request = (struct ifreq *)(void *)data;

	switch (command) {
	case SIOCSIFADDR:
		if_setflagbits(ifp, IFF_UP, 0);
		ifp->if_init(ifp->if_softc);
		return (0);
	case SIOCGIFADDR:
		memcpy(request->ifr_addr.sa_data, IF_LLADDR(ifp), ETHER_ADDR_LEN);
		return (0);
	case SIOCSIFMTU:
		return (request->ifr_mtu > ETHERMTU ? EINVAL : if_setmtu(ifp, request->ifr_mtu));
	default:
		return (EINVAL);
	}
}

void
ether_gen_addr(if_t ifp __unused, struct ether_addr *address)
{
	arc4random_buf(address->octet, ETHER_ADDR_LEN);
	/* Locally administered, and not a group's. */
	address->octet[0] = (address->octet[0] & ~1) | 2;
}

uint32_t
ether_crc32_le(const uint8_t *bytes, size_t len)
{
	uint32_t crc = UINT32_MAX;

	for (size_t i = 0; i < len; i++) {
		crc ^= bytes[i];
		for (int bit = 0; bit < 8; bit++)
			crc = crc >> 1 ^ ((crc & 1) != 0 ? 0xedb88320 : 0);
	}
	return (crc);
}

/* The same shift register, read from its other end. */
uint32_t
ether_crc32_be(const uint8_t *bytes, size_t len)
{
	uint32_t crc = ether_crc32_le(bytes, len), mirrored = 0;

	for (int bit = 0; bit < 32; bit++)
		mirrored = mirrored << 1 | (crc >> bit & 1);
	return (mirrored);
}
