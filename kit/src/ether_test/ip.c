/* IPv4 packets, whose checksums or segmenting are left to the card. Their addresses and ports are their label. */
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>

#include "test.h"

#define IP_HEADER ((int)sizeof(struct ip))
#define HEADERS (IP_HEADER + (int)sizeof(struct tcphdr))
/* With less, a frame would be padded. */
#define LEAST_DATA 18

static bool
is_tcp(struct label label)
{
	return (label.kind == SEGMENTED || label.number % 2 == 0);
}

static int
transport_header(struct label label)
{
	return (is_tcp(label) ? sizeof(struct tcphdr) : sizeof(struct udphdr));
}

/* A send has at least two segments, and a last one that needs no padding. */
static int
data_length(struct label label)
{
	const int most = imax(label.mtu - HEADERS, LEAST_DATA);
	const int least = label.kind == SEGMENTED ? imin(SEGMENT_SIZE + LEAST_DATA, most) : LEAST_DATA;
	int len = label.number == 0 ? most : least + (int)((label.number - 1) * 7919 % (u_int)(most - least + 1));

	return (len > SEGMENT_SIZE && len % SEGMENT_SIZE < LEAST_DATA ? rounddown(len, SEGMENT_SIZE) : len);
}

/* The Internet checksum, before it is inverted. */
static uint16_t
add_up(uint32_t sum, const uint8_t *bytes, int len)
{
	for (int i = 0; i < len; i++)
		sum += i % 2 == 0 ? (uint32_t)bytes[i] << 8 : bytes[i];
	while (sum > UINT16_MAX)
		sum = (sum >> 16) + (sum & UINT16_MAX);
	return ((uint16_t)sum);
}

static uint16_t
pseudo_header(const uint8_t *packet, int len)
{
	return (add_up(packet[offsetof(struct ip, ip_p)] + (uint32_t)len, packet + offsetof(struct ip, ip_src),
	    2 * sizeof(struct in_addr)));
}

int
busdma_ether_make_ip(const struct port *from, struct label label, uint8_t *packet, struct pkthdr *header)
{
	const int head = transport_header(label), len = head + data_length(label);
	const uint32_t transport = is_tcp(label) ? CSUM_TCP : CSUM_UDP;
	const struct ip ip = { .ip_v = IPVERSION, .ip_hl = IP_HEADER / 4, .ip_len = htons((uint16_t)(IP_HEADER + len)),
		.ip_ttl = IPDEFTTL, .ip_p = is_tcp(label) ? IPPROTO_TCP : IPPROTO_UDP,
		.ip_src.s_addr = htonl(label.round), .ip_dst.s_addr = htonl(label.number) };
	const struct tcphdr tcp = { .th_sport = htons(label.kind), .th_dport = htons(label.mtu),
		.th_off = sizeof(tcp) / 4, .th_flags = TH_ACK | TH_PUSH };
	const struct udphdr udp = { .uh_sport = tcp.th_sport, .uh_dport = tcp.th_dport, .uh_ulen = htons((uint16_t)len) };
	uint8_t *body = packet + IP_HEADER;

	memcpy(packet, &ip, sizeof(ip));
	memcpy(body, is_tcp(label) ? (const void *)&tcp : &udp, (size_t)head);
	for (int i = head; i < len; i++)
		body[i] = pattern(label, i - head);

	header->l3hlen = IP_HEADER;
	header->l4hlen = (uint8_t)head;
	header->csum_data = is_tcp(label) ? offsetof(struct tcphdr, th_sum) : offsetof(struct udphdr, uh_sum);
	header->csum_flags = (uint32_t)if_gethwassist(from->ifp) & (CSUM_IP | transport);
	if (label.kind == SEGMENTED) {
		header->csum_flags |= CSUM_IP_TSO;
		header->tso_segsz = SEGMENT_SIZE;
	}
	/* A card starts from the sum of the pseudo-header, less the length if that is its to fill in. */
	uint16_t sum = pseudo_header(packet, label.kind == SEGMENTED ? 0 : len);
	if ((header->csum_flags & (transport | CSUM_IP_TSO)) == 0) {
		sum = add_up(sum, body, len);
		/* To UDP, 0 means that there is no checksum. */
		sum = sum == UINT16_MAX ? sum : (uint16_t)~sum;
	}
	be16enc(body + header->csum_data, sum);
	if ((header->csum_flags & (CSUM_IP | CSUM_IP_TSO)) == 0)
		be16enc(packet + offsetof(struct ip, ip_sum), (uint16_t)~add_up(0, packet, IP_HEADER));
	return (IP_HEADER + len);
}

/* Of a packet whose checksums are right. */
static bool
is_called_wrong(const uint8_t *packet, int len, const struct pkthdr *header)
{
	const uint32_t flags = header->csum_flags;
	const uint16_t rest = (flags & CSUM_PSEUDO_HDR) != 0 ? 0 : pseudo_header(packet, len - IP_HEADER);

	return ((flags & (CSUM_IP_CHECKED | CSUM_IP_VALID)) == CSUM_IP_CHECKED ||
	    ((flags & CSUM_DATA_VALID) != 0 && add_up(ntohs((uint16_t)header->csum_data) + rest, NULL, 0) != UINT16_MAX));
}

const char *
busdma_ether_judge_ip(struct port *to, const uint8_t *packet, int len, const struct pkthdr *header,
    struct label *label)
{
	const uint8_t *body = packet + IP_HEADER;
	struct tcphdr tcp;
	struct ip ip;

	memcpy(&ip, packet, sizeof(ip));
	memcpy(&tcp, body, sizeof(tcp));
	*label = (struct label){ ntohl(ip.ip_src.s_addr), ntohl(ip.ip_dst.s_addr), ntohs(tcp.th_sport), ntohs(tcp.th_dport) };
	const int head = transport_header(*label), data = len - IP_HEADER - head, offset = to->next_offset;
	const int left = data_length(*label) - offset;

	if (ntohs(ip.ip_len) != len || data != (label->kind == SEGMENTED ? imin(left, SEGMENT_SIZE) : left))
		return ("the wrong length");
	if (is_tcp(*label) && ntohl(tcp.th_seq) != (uint32_t)offset)
		return ("a segment that is out of its turn");
	for (int i = 0; i < data; i++) {
		if (body[head + i] != pattern(*label, offset + i))
			return ("the wrong bytes");
	}
	if (add_up(0, packet, IP_HEADER) != UINT16_MAX)
		return ("the wrong IP checksum");
	if (add_up(pseudo_header(packet, len - IP_HEADER), body, len - IP_HEADER) != UINT16_MAX)
		return ("the wrong TCP or UDP checksum");
	to->next_offset = data == left ? 0 : offset + data;
	if (data != left)
		label->round = UNCOUNTED;
	return (is_called_wrong(packet, len, header) ? "a right checksum that its driver calls wrong" : NULL);
}
