/* The Internet checksum of RFC 1071. Sums are in the network's byte order, ready to be stored. */
#include <machine/in_cksum.h>

static u_short
fold(uint64_t sum)
{
	while (sum > UINT16_MAX)
		sum = (sum & UINT16_MAX) + (sum >> 16);
	return ((u_short)sum);
}

u_short
in_pseudo(u_int a, u_int b, u_int c)
{
	return (fold((uint64_t)a + b + c));
}

int
in6_cksum_pseudo(const struct ip6_hdr *header, uint32_t len, uint8_t protocol, uint16_t sum)
{
	/* The two addresses end the header's 40 bytes. */
	uint32_t words[10];
	uint64_t total = (uint64_t)sum + htonl(len) + htonl(protocol);

	memcpy(words, header, sizeof(words));
	for (size_t i = 2; i < nitems(words); i++)
		total += words[i];
	return (fold(total));
}

u_short
in_cksum_skip(const struct mbuf *m, int len, int skip)
{
	uint64_t sum = 0;

	for (int at = 0; m != NULL; m = m->m_next) {
		for (int i = 0; i < m->m_len && at < len; i++, at++) {
			if (at >= skip)
				sum += (uint64_t)(u_char)m->m_data[i] << ((at - skip) % 2 == 0 ? 8 : 0);
		}
	}
	return (htons((u_short)~fold(sum)));
}
