// Many formats are one of four containers with something inside: ZIP, OLE, ISO media and Matroska. This looks inside.
// The file is a client's, so every offset in it may be wrong, and every walk has a bound.
import type { FileHandle } from 'node:fs/promises'
import { extname } from 'node:path'
import { HEAD_BYTES, kindsOfText, typesOf } from '../file-type.ts'
import { CONTAINED, type Format, SELF_NAMED } from './formats.ts'

interface Sample {
  /** The first bytes, one to a character. */
  readonly start: string
  readonly size: number
  /** Of the client's name for it. It only ever chooses among formats that look the same inside. */
  readonly extension: string
  /** Past the end of the file, the bytes are zeros. */
  read(position: number, length: number): Promise<Buffer>
}

type Kind = keyof typeof CONTAINED

const MAX_STEPS = 256
const MAX_DIRECTORY_BYTES = 1024 * 1024

const byExtension = ({ extension }: Sample, usual: Kind, ...others: Kind[]): Format =>
  CONTAINED[others.find((kind) => kind === extension) ?? usual]

/** From the central directory, which the end of the file points to. */
async function zipNames({ size, read }: Sample): Promise<string[]> {
  const tailLength = Math.min(size, 65_557)
  const tail = await read(size - tailLength, tailLength + 22)
  const end = tail.lastIndexOf('PK\x05\x06', undefined, 'latin1')
  if (end === -1) return []
  // Where a 64-bit record has the true offset, the directory still ends a little before this one.
  const stated = tail.readUInt32LE(end + 16)
  const from = stated < size ? stated : Math.max(0, size - MAX_DIRECTORY_BYTES)
  const directory = await read(from, Math.min(size - from, MAX_DIRECTORY_BYTES))
  const names: string[] = []
  const next = (after: number) => directory.indexOf('PK\x01\x02', after, 'latin1')
  for (let at = next(0); at !== -1 && at + 46 <= directory.length; ) {
    const nameEnd = at + 46 + directory.readUInt16LE(at + 28)
    names.push(directory.toString('latin1', at + 46, nameEnd))
    at = next(nameEnd)
  }
  return names
}

async function zip(sample: Sample): Promise<Format> {
  const stated = /^.{30}mimetype.{0,64}?(application\/[a-z+.-]+)/s.exec(sample.start)?.[1]
  const selfNamed = SELF_NAMED.find(([type]) => type === stated)
  if (selfNamed) return selfNamed
  const names = await zipNames(sample)
  const has = (pattern: RegExp) => names.some((name) => pattern.test(name))
  if (names.includes('[Content_Types].xml')) {
    const hasMacros = has(/^\w+\/vbaProject\.bin$/i)
    if (has(/^word\//)) return hasMacros ? CONTAINED.docm : byExtension(sample, 'docx', 'docm', 'dotx')
    if (has(/^xl\/workbook\.bin$/)) return CONTAINED.xlsb
    if (has(/^xl\//)) return hasMacros ? CONTAINED.xlsm : byExtension(sample, 'xlsx', 'xlsm', 'xltx')
    if (has(/^ppt\//)) return hasMacros ? CONTAINED.pptm : byExtension(sample, 'pptx', 'pptm', 'potx', 'ppsx')
    if (has(/^visio\//)) return CONTAINED.vsdx
  }
  if (has(/^Index(\/Document\.iwa|\.zip)$/)) return byExtension(sample, 'zip', 'pages', 'numbers', 'key')
  if (names.includes('AndroidManifest.xml')) return CONTAINED.apk
  if (names.includes('META-INF/MANIFEST.MF')) return CONTAINED.jar
  return has(/\.kml$/) ? byExtension(sample, 'zip', 'kmz') : CONTAINED.zip
}

/** The streams at the top of a compound file ([MS-CFB]). Those further down belong to documents embedded in it. */
async function oleNames({ size, read }: Sample): Promise<string[]> {
  const header = await read(0, 512)
  const sectorSize = header.readUInt16LE(0x1e) === 12 ? 4096 : 512
  const perSector = sectorSize / 4
  const numberAt = async (sector: number, index: number) =>
    (await read((sector + 1) * sectorSize + index * 4, 4)).readUInt32LE()

  let steps = 0

  /** The header lists the first 109 sectors of the allocation table, and a chain of sectors lists the rest. */
  async function tableSector(index: number): Promise<number> {
    if (index < 109) return header.readUInt32LE(0x4c + index * 4)
    let [list, rest] = [header.readUInt32LE(0x44), index - 109]
    for (; rest >= perSector - 1 && steps++ < 4 * MAX_STEPS; rest -= perSector - 1)
      list = await numberAt(list, perSector - 1)
    return numberAt(list, rest)
  }

  const sectors: Buffer[] = []
  for (let sector = header.readUInt32LE(0x30); (sector + 1) * sectorSize < size && sectors.length < MAX_STEPS; ) {
    sectors.push(await read((sector + 1) * sectorSize, sectorSize))
    sector = await numberAt(await tableSector(Math.floor(sector / perSector)), sector % perSector)
  }
  const directory = Buffer.concat(sectors)
  const names: string[] = []
  // The root's children are a tree of siblings. A set visits what is added while it is walked, and nothing twice.
  const entries = new Set(directory.length > 0 ? [directory.readUInt32LE(0x4c)] : [])
  for (const entry of entries) {
    const at = entry * 128
    if (at >= directory.length) continue
    names.push(directory.toString('utf16le', at, at + 64).split('\0')[0] ?? '')
    entries.add(directory.readUInt32LE(at + 0x44)).add(directory.readUInt32LE(at + 0x48))
  }
  return names
}

async function ole(sample: Sample): Promise<Format> {
  const names = await oleNames(sample)
  if (names.includes('WordDocument')) return CONTAINED.doc
  if (names.includes('Workbook') || names.includes('Book')) return CONTAINED.xls
  if (names.includes('PowerPoint Document')) return CONTAINED.ppt
  if (names.includes('VisioDocument')) return CONTAINED.vsd
  if (names.some((name) => name.startsWith('__substg1.0_'))) return CONTAINED.msg
  // A document with a password shows nothing of what it is.
  if (names.includes('EncryptedPackage'))
    return byExtension(sample, 'ole', 'docx', 'xlsx', 'pptx').filter((type) => !type.includes('zip'))
  return CONTAINED.ole
}

/** The contents of the boxes of one type between two offsets. */
async function boxes({ read }: Sample, type: string, [from, to]: Span): Promise<Span[]> {
  const found: Span[] = []
  for (let at = from, steps = 0; at + 8 <= to && steps < MAX_STEPS; steps++) {
    const header = await read(at, 16)
    const stated = header.readUInt32BE()
    const [skip, length] = stated === 1 ? [16, Number(header.readBigUInt64BE(8))] : [8, stated || to - at]
    if (length < skip) break
    if (header.toString('latin1', 4, 8) === type) found.push([at + skip, Math.min(at + length, to)])
    // The index comes once, and what follows it may be thousands of fragments.
    if (found.length > 0 && type === 'moov') break
    at += length
  }
  return found
}

type Span = readonly [from: number, to: number]

/** A voice note has the brand of a film, so only its tracks tell. */
async function isSoundOnly(sample: Sample): Promise<boolean> {
  const [index] = await boxes(sample, 'moov', [0, sample.size])
  const kinds: unknown[] = []
  for (const [from, to] of index ? await boxes(sample, 'trak', index) : []) {
    const track = await sample.read(from, Math.min(Math.max(0, to - from), HEAD_BYTES))
    kinds.push(/hdlr.{8}(soun|vide)/s.exec(track.toString('latin1'))?.[1])
  }
  return kinds.includes('soun') && !kinds.includes('vide')
}

async function isoMedia(sample: Sample): Promise<Format> {
  const { start } = sample
  const brands = start.slice(8, Math.min(start.charCodeAt(3), 128)).match(/.{4}/gs) ?? []
  const [major = ''] = brands
  if (!start.startsWith('ftyp', 4) || major === 'qt  ') return CONTAINED.mov
  if (major === 'crx ') return CONTAINED.cr3
  if (brands.some((brand) => /^avi[fs]$/.test(brand))) return CONTAINED.avif
  if (/^(he[iv][cxms]|m[is]f[12])$/.test(major)) return CONTAINED.heic
  const isSound = /^M4[ABP]/.test(major) || (await isSoundOnly(sample))
  return CONTAINED[major.startsWith('3g') ? (isSound ? '3ga' : '3gp') : isSound ? 'm4a' : 'mp4']
}

/** The tracks are listed near the start, each with a codec such as V_VP9 or A_OPUS. */
async function matroska({ read }: Sample): Promise<Format> {
  const start = (await read(0, 16 * HEAD_BYTES)).toString('latin1')
  const isSound = /\x86.A_[A-Z]{3}/s.test(start) && !/\x86.V_[A-Z]{2}/s.test(start)
  return CONTAINED[start.slice(0, 64).includes('webm') ? (isSound ? 'weba' : 'webm') : isSound ? 'mka' : 'mkv']
}

/** An ID3 tag is nearly always before MP3, but may be before AAC or FLAC. */
async function tagged({ start, read }: Sample): Promise<Format | undefined> {
  const length = [6, 7, 8, 9].reduce((sum, index) => sum * 128 + (start.charCodeAt(index) & 0x7f), 0)
  const inner = typesOf(await read(10 + length, HEAD_BYTES))
  return inner[0]?.startsWith('audio/') ? inner : undefined
}

const OPENERS = Object.entries({
  'PK(\x03\x04|\x05\x06|\x07\x08)': zip,
  '\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1': ole,
  '\0\0..ftyp|[\0-\x08]...(moov|mdat|wide|free)': isoMedia,
  '\x1aE\xdf\xa3': matroska,
  'ID3[\x02-\x04]': tagged,
}).map(([pattern, opener]) => [new RegExp(`^(?:${pattern})`, 's'), opener] as const)

/** The media types that a file could be given, likeliest first. */
export async function typesOfFile(file: FileHandle, size: number, name: string): Promise<Format> {
  async function read(position: number, length: number): Promise<Buffer> {
    const bytes = Buffer.alloc(length)
    if (position < size) await file.read(bytes, 0, length, position)
    return bytes
  }
  const head = await read(0, Math.min(size, HEAD_BYTES))
  const start = head.toString('latin1')
  const opener = OPENERS.find(([pattern]) => pattern.test(start))?.[1]
  const types =
    (await opener?.({ start, size, read, extension: extname(name).slice(1).toLowerCase() })) ?? typesOf(head)
  // All text is text/plain first, so that none is reported as what a browser would run unless a rule asks for that.
  return types[0] === 'text/plain' ? [...types, ...kindsOfText(head, name)] : types
}
