import { readFileSync } from 'node:fs'

/** Linux counts CPU time in hundredths of a second. */
const TICK_MICROSECONDS = 10_000

const sum = (pids, read) => pids.reduce((total, pid) => total + read(pid), 0)

export const cpuMicroseconds = (pids) =>
  sum(pids, (pid) => {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')
    return (Number(fields[11]) + Number(fields[12])) * TICK_MICROSECONDS
  })

export const residentMegabytes = (pids) =>
  sum(pids, (pid) => Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024)
