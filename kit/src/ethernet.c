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

char *
ether_sprintf(const u_char *address)
{
	static _Thread_local char text[3 * ETHER_ADDR_LEN];

	snprintf(text, sizeof(text), "%02x:%02x:%02x:%02x:%02x:%02x", address[0], address[1], address[2],
	    address[3], address[4], address[5]);
	return (text);
}

struct mbuf *
busdma_kit_ether_vlanencap(struct mbuf *m, uint16_t tag, const char *site)
{
	m = busdma_kit_m_prepend(m, ETHER_VLAN_ENCAP_LEN, M_NOWAIT, site);
	if (m != NULL && m->m_len < (int)sizeof(struct ether_vlan_header))
		m = busdma_kit_m_pullup(m, sizeof(struct ether_vlan_header), site);
	if (m == NULL)
		return (NULL);
	struct ether_vlan_header *header = mtod(m, void *);
	memmove(header, m->m_data + ETHER_VLAN_ENCAP_LEN, 2 * ETHER_ADDR_LEN);
	header->evl_encap_proto = htons(ETHERTYPE_VLAN);
	header->evl_tag = htons(tag);
	return (m);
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
