/*
 * The header from your FreeBSD tree, or with no tree the registers of IEEE 802.3's clause 22 that
 * the kit itself uses.
 */
#ifndef BUSDMA_KIT_DEV_MII_MII_H
#define BUSDMA_KIT_DEV_MII_MII_H

#if __has_include_next(<dev/mii/mii.h>)
#include_next <dev/mii/mii.h>
#else

#define MII_NPHY 32

#define MII_BMCR 0
#define BMCR_S1000 0x0040
#define BMCR_FDX 0x0100
#define BMCR_STARTNEG 0x0200
#define BMCR_ISO 0x0400
#define BMCR_PDOWN 0x0800
#define BMCR_AUTOEN 0x1000
#define BMCR_S100 0x2000
#define BMCR_RESET 0x8000

#define MII_BMSR 1
#define BMSR_LINK 0x0004
#define BMSR_ANEG 0x0008
#define BMSR_ACOMP 0x0020
#define BMSR_EXTSTAT 0x0100
#define BMSR_10THDX 0x0800
#define BMSR_10TFDX 0x1000
#define BMSR_100TXHDX 0x2000
#define BMSR_100TXFDX 0x4000
#define BMSR_MEDIAMASK 0xfe00
#define BMSR_DEFCAPMASK 0xffffffff

#define MII_PHYIDR1 2
#define MII_PHYIDR2 3

/* What this end advertises, and then what the other does, in the same bits. */
#define MII_ANAR 4
#define MII_ANLPAR 5
#define ANAR_CSMA 0x0001
#define ANAR_10 0x0020
#define ANAR_10_FD 0x0040
#define ANAR_TX 0x0080
#define ANAR_TX_FD 0x0100
#define ANAR_PAUSE_SYM 0x0400
#define ANAR_PAUSE_ASYM 0x0800

/* The same for gigabit, where the other end's bits are two places higher. */
#define MII_100T2CR 9
#define MII_100T2SR 10
#define GTCR_ADV_1000THDX 0x0100
#define GTCR_ADV_1000TFDX 0x0200

#define MII_EXTSR 15
#define EXTSR_1000THDX 0x1000
#define EXTSR_1000TFDX 0x2000

#endif

#endif
